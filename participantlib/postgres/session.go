package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// enterSQL takes the fence and bounds every wait, for this transaction only.
// tcp_user_timeout covers a client that freezes in the middle of a long result.
// The mark waits in a setting, where it is lost if the transaction is replaced.
const enterSQL = `SELECT pg_advisory_xact_lock($1), set_config('optcommit.branch', $2, true), set_config('lock_timeout', $3, true),
	set_config('idle_in_transaction_session_timeout', $4, true), set_config('tcp_user_timeout', $4, true)`

var errEndedBySQL = errors.New("a statement ended the branch's transaction: a branch must not run COMMIT, ROLLBACK or RESET ALL")

// session implements [sqlstore.Session]. Beginning, preparing and finishing take
// one round trip each.
type session struct {
	db       *database
	conn     *pgxpool.Conn
	name     string
	prepared bool
}

func (db *database) Begin(ctx context.Context, id participantlib.BranchID, idle time.Duration) (*session, error) {
	enter := step{sql: enterSQL, args: []string{
		strconv.FormatInt(fenceKey(id), 10), sqlstore.Mark(id),
		sqlstore.RoundUp(db.LockTimeout, time.Millisecond), sqlstore.RoundUp(idle, time.Millisecond),
	}}
	for attempt := int32(0); ; attempt++ {
		conn, err := db.pool.Acquire(ctx)
		if err != nil {
			return nil, err
		}
		s := &session{db: db, conn: conn, name: db.Name(id)}
		if _, err = s.pipeline(ctx, step{sql: db.begin}, enter); err == nil {
			return s, nil
		}
		// After a restart of the server, the whole pool may be dead connections.
		dead := conn.Conn().IsClosed()
		s.Release(false)
		if !dead || attempt >= db.pool.Stat().MaxConns() {
			return nil, err
		}
	}
}

type step struct {
	sql  string
	args []string
	once bool // not worth caching
}

// pipeline runs steps in one round trip, up to the first that fails. It returns
// the command tag of the last.
func (s *session) pipeline(ctx context.Context, steps ...step) (string, error) {
	conn := s.conn.Conn()
	var batch pgconn.Batch
	for _, st := range steps {
		args := make([][]byte, len(st.args))
		for i, arg := range st.args {
			args[i] = []byte(arg)
		}
		if st.once || !s.db.cacheStatements {
			batch.ExecParams(st.sql, args, nil, nil, nil)
			continue
		}
		cached, err := conn.Prepare(ctx, st.sql, st.sql)
		if err != nil {
			return "", err
		}
		batch.ExecStatement(cached, args, nil, nil)
	}
	var tag pgconn.CommandTag
	results := conn.PgConn().ExecBatch(ctx, &batch)
	for results.NextResult() {
		tag, _ = results.ResultReader().Close() // The outer Close repeats the error.
	}
	return tag.String(), results.Close()
}

func (s *session) Intact() error {
	if s.conn.Conn().PgConn().TxStatus() != 'T' {
		return errEndedBySQL
	}
	return nil
}

func (s *session) Prepare(ctx context.Context) error {
	tag, err := s.pipeline(ctx,
		// Only the role that prepared may finish, and the branch may have changed it.
		step{sql: `SELECT set_config('role', $1, true)`, args: []string{s.db.role}},
		step{sql: s.db.insertMark},
		step{sql: "PREPARE TRANSACTION '" + s.name + "'", once: true})
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch {
		case e.Code == notNullViolation && e.TableName == s.db.MarksTable:
			return errEndedBySQL
		case e.Code == outOfMemory && e.Hint != "":
			return fmt.Errorf("%w: %s", err, e.Hint) // It names the setting.
		}
	}
	if err != nil {
		return err
	}
	// In a failed transaction PREPARE reports no error, and rolls back.
	if s.prepared = tag == "PREPARE TRANSACTION"; !s.prepared {
		return fmt.Errorf("the server answered %q", tag)
	}
	return nil
}

func (s *session) Finish(ctx context.Context, commit bool) error {
	conn := s.conn.Conn().PgConn()
	sql := "ROLLBACK"
	switch {
	case conn.IsClosed():
		return pgconn.ErrConnClosed
	case s.prepared:
		sql = finishSQL(s.name, commit)
	case conn.TxStatus() == 'I':
		return nil // A refused PREPARE has rolled back.
	}
	return conn.Exec(ctx, sql).Close()
}

// Release can leave it to the pool, which closes a connection unless it is idle.
// A prepared transaction is no longer the session's.
func (s *session) Release(bool) { s.conn.Release() }
