package postgres

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

var errUnreplicated = errors.New("the wait for the synchronous standby was cancelled, so it may lack the write")

// reply is the server's answer to a script of the adapter's.
type reply struct {
	tags []string   // of each statement that succeeded
	rows [][]string // of the last statement that has columns; NULL is ""
}

// exchange runs a script of the adapter's in one round trip, up to the first
// statement that fails.
//
// It goes below pgx for three reasons. A simple query works through any pooler and
// in any exec mode. The end of ctx closes the connection, whichever handler the
// application has installed. And when a wait for the standby is cancelled, the
// server reports success, with a warning that pgx would not pass on.
func exchange(ctx context.Context, conn *pgconn.PgConn, script string) (reply, error) {
	if err := send(ctx, conn, script); err != nil {
		return reply{}, err
	}
	return receive(ctx, conn)
}

func send(ctx context.Context, conn *pgconn.PgConn, script string) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case conn.IsClosed() || conn.IsBusy():
		return pgconn.ErrConnClosed
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Conn().Close() })
	conn.Frontend().SendQuery(&pgproto3.Query{String: script})
	err := conn.Frontend().Flush()
	if !stop() || err != nil {
		hangUp(conn)
		return cmp.Or(ctx.Err(), err)
	}
	return nil
}

func receive(ctx context.Context, conn *pgconn.PgConn) (r reply, err error) {
	// When the read fails, pgx also asks the server to cancel the statement.
	stop := context.AfterFunc(ctx, func() { _ = conn.Conn().Close() })
	defer func() {
		if !stop() {
			hangUp(conn)
			err = ctx.Err()
		}
	}()
	for {
		message, readErr := conn.ReceiveMessage(context.WithoutCancel(ctx))
		if readErr != nil {
			hangUp(conn)
			return r, readErr
		}
		switch m := message.(type) {
		case *pgproto3.RowDescription:
			r.rows = nil
		case *pgproto3.DataRow:
			row := make([]string, len(m.Values))
			for i, value := range m.Values {
				row[i] = string(value)
			}
			r.rows = append(r.rows, row)
		case *pgproto3.CommandComplete:
			r.tags = append(r.tags, string(m.CommandTag))
		case *pgproto3.NoticeResponse:
			if m.Routine == "SyncRepWaitForLSN" {
				err = errUnreplicated
			}
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(m)
		case *pgproto3.ReadyForQuery:
			return r, err
		}
	}
}

// hangUp closes a connection without waiting for the server. A pool then drops it.
func hangUp(conn *pgconn.PgConn) {
	if !conn.IsClosed() {
		_ = conn.Conn().Close()
		_ = conn.Close(context.Background())
	}
}

// value returns the first column of the first row.
func (r reply) value() string {
	if len(r.rows) == 0 {
		return ""
	}
	return r.rows[0][0]
}

func (r reply) column() []string {
	values := make([]string, len(r.rows))
	for i, row := range r.rows {
		values[i] = row[0]
	}
	return values
}

var escaper = strings.NewReplacer(`\`, `\\`, `'`, `''`)

// literal quotes text, whatever standard_conforming_strings says.
func literal(text string) string { return "E'" + escaper.Replace(text) + "'" }
