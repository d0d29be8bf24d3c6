package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// enterSQL takes the fence and bounds every wait, for this transaction only.
// tcp_user_timeout covers a client that freezes in the middle of a long result.
// The mark waits in a setting, where it is lost if the transaction is replaced.
const enterSQL = `SELECT set_config('optcommit.branch', $1, true), set_config('lock_timeout', $2, true),
	set_config('idle_in_transaction_session_timeout', $3, true), set_config('tcp_user_timeout', $3, true), pg_advisory_xact_lock($4)`

// parseAllowance keeps a short LockTimeout from closing connections that are only slow.
const parseAllowance = 250 * time.Millisecond

var errEndedBySQL = errors.New("a statement ended the branch's transaction: a branch must not run COMMIT, ROLLBACK or RESET ALL")

// session implements [sqlstore.Session]. The transaction begins in the round trip
// of its first statement where that is possible, and preparing and finishing take
// one each.
type session struct {
	db        *database
	conn      *pgxpool.Conn // nil if a dead one could not be replaced
	name      string
	enterArgs []any              // nil once the transaction has begun
	endBatch  context.CancelFunc // frees the context of the first statement, if set
	prepared  bool
}

func (db *database) Begin(ctx context.Context, id participantlib.BranchID, idle time.Duration) (*session, error) {
	conn, err := db.pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	return &session{db: db, conn: conn, name: db.Name(id), enterArgs: []any{
		sqlstore.Mark(id), sqlstore.RoundUp(db.LockTimeout, time.Millisecond), sqlstore.RoundUp(idle, time.Millisecond), fenceKey(id),
	}}, nil
}

// enter begins the transaction, unless it has begun.
func (s *session) enter(ctx context.Context) error {
	_, err := s.enterWith(ctx, "", nil)
	return err
}

// enterWith is enter before a statement. If it returns results, it has sent the
// statement too, and they are the statement's.
func (s *session) enterWith(ctx context.Context, sql string, args []any) (pgx.BatchResults, error) {
	enterArgs, carry := s.enterArgs, s.db.carryFirst && batchable(args)
	if enterArgs == nil {
		return nil, nil
	}
	s.enterArgs = nil
	for attempt := int32(0); ; attempt++ {
		var batch pgx.Batch
		batch.Queue(s.db.begin)
		batch.Queue(enterSQL, enterArgs...)
		if carry {
			batch.Queue(sql, args...)
		}
		results := s.send(ctx, &batch, carry)
		_, _ = results.Exec() // The next call repeats the error.
		if _, err := results.Exec(); err == nil && carry {
			return results, nil
		}
		// After a restart of the server, the whole pool may be dead connections.
		err := results.Close()
		if err == nil || !s.conn.Conn().IsClosed() || ctx.Err() != nil || attempt >= s.db.pool.Stat().MaxConns() {
			return nil, err
		}
		s.conn.Release()
		if s.conn, err = s.db.pool.Acquire(ctx); err != nil {
			return nil, err
		}
		carry = false // send may have given up on it
	}
}

// send bounds the one wait that lock_timeout cannot: pgx has the server parse an
// uncached statement before it sends BEGIN, and parsing takes table locks. Giving
// up closes the connection.
func (s *session) send(ctx context.Context, batch *pgx.Batch, carries bool) pgx.BatchResults {
	if carries {
		ctx, s.endBatch = context.WithCancel(ctx)
		defer time.AfterFunc(s.db.LockTimeout+parseAllowance, s.endBatch).Stop()
	}
	return s.conn.SendBatch(ctx, batch)
}

// batchable reports whether pgx runs a statement with these arguments the same
// way in a batch. One without any may be a whole script.
func batchable(args []any) bool {
	if len(args) == 0 {
		return false
	}
	switch args[0].(type) {
	case pgx.QueryExecMode, pgx.QueryRewriter, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
		return false
	}
	return true
}

// pipeline runs fixed statements and then last in one round trip, up to the first
// that fails. It returns the command tag of last, which pgx.Batch would cache.
func (s *session) pipeline(ctx context.Context, fixed []string, last string) (string, error) {
	conn := s.conn.Conn()
	var batch pgconn.Batch
	for _, sql := range fixed {
		if !s.db.cacheStatements {
			batch.ExecParams(sql, nil, nil, nil, nil)
			continue
		}
		cached, err := conn.Prepare(ctx, sql, sql)
		if err != nil {
			return "", err
		}
		batch.ExecStatement(cached, nil, nil, nil)
	}
	batch.ExecParams(last, nil, nil, nil, nil)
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
	if err := s.enter(ctx); err != nil {
		return err
	}
	// Only the role that prepared may finish, and the branch may have changed it.
	tag, err := s.pipeline(ctx, []string{s.db.restoreRole, s.db.insertMark}, "PREPARE TRANSACTION '"+s.name+"'")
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
	if s.conn == nil {
		return pgconn.ErrConnClosed
	}
	conn := s.conn.Conn().PgConn()
	sql := "ROLLBACK"
	switch {
	case conn.IsClosed():
		return pgconn.ErrConnClosed
	case s.prepared:
		sql = finishSQL(s.name, commit)
	case conn.TxStatus() == 'I':
		return nil // It never began, or a refused PREPARE has rolled it back.
	}
	return conn.Exec(ctx, sql).Close()
}

// Release can leave it to the pool, which closes a connection unless it is idle.
// A prepared transaction is no longer the session's.
func (s *session) Release(bool) {
	if s.endBatch != nil {
		s.endBatch()
	}
	if s.conn != nil {
		s.conn.Release()
	}
}
