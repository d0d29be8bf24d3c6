package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

var errEndedBySQL = errors.New("a branch must not end its transaction: it cannot run COMMIT, ROLLBACK or RESET ALL")

// session implements [sqlstore.Session]. The transaction begins in the round trip
// of its first statement where that is possible, and preparing and finishing take
// one each.
type session struct {
	db         *database
	conn       *lease // nil if a dead one could not be replaced
	name, mark string
	fence      int64
	mode       sqlstore.Mode
	idle       string             // the milliseconds of silence that end the session
	overdue    time.Time          // when others may end the session
	endBatch   context.CancelFunc // frees the context of the first statement, if set

	begun, fenced       bool // the two steps of enter; fenced implies begun
	readOnly            bool // known once fenced
	watched             bool // watch has been called
	changed             bool // the application has sent a SET that outlives the transaction
	prepared, committed bool
}

func (db *database) Begin(
	ctx context.Context, id participantlib.BranchID, mode sqlstore.Mode, idle time.Duration,
) (*session, error) {
	s := &session{
		db: db, name: db.Name(id), mark: sqlstore.Mark(id), fence: fenceKey(id), mode: mode,
		idle: sqlstore.RoundUp(idle, time.Millisecond), overdue: time.Now().Add(idle),
	}
	var err error
	if s.conn, err = db.acquire(ctx); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *session) Lost(result error) error {
	if s.conn != nil && !s.fenced {
		s.leaveStandby(result)
	}
	switch {
	case s.conn == nil || s.conn.Conn().IsClosed():
		return pgconn.ErrConnClosed
	case errors.Is(result, errEndedBySQL) || s.conn.Conn().PgConn().TxStatus() == 'I':
		return errEndedBySQL
	}
	return nil
}

func (s *session) ReadOnly() bool { return s.readOnly }

// KeepsLocks is false for a read-only branch, which is never prepared. Before the
// fence, it is not known whether the branch is one.
func (s *session) KeepsLocks() bool { return s.fenced && !s.readOnly }

// NeededFor covers the empty transaction that Prepare opens, until the server ends it.
func (s *session) NeededFor() time.Duration {
	if s.db.multiplexed && s.prepared {
		return time.Until(s.overdue)
	}
	return 0
}

func (s *session) Prepare(ctx context.Context) error {
	if err := s.enter(ctx, nil); err != nil {
		return err
	}
	if s.readOnly {
		return s.checkReadOnly(ctx)
	}
	script := s.db.beforePrepare + "PREPARE TRANSACTION '" + s.name + "'"
	if s.db.multiplexed {
		// An empty transaction keeps the pooler from giving the session away. All the
		// others may go to clients that wait for this branch's locks.
		script += "; BEGIN; SET LOCAL idle_in_transaction_session_timeout = " + s.idle
	}
	r, err := exchange(ctx, s.conn.Conn().PgConn(), script)
	s.prepared = slices.Contains(r.tags, "PREPARE TRANSACTION")
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch {
		case e.Code == notNullViolation && e.TableName == s.db.MarksTable:
			return errEndedBySQL
		case e.Code == outOfMemory && e.Hint != "":
			return fmt.Errorf("%w: %s", err, e.Hint) // It names the setting.
		}
	}
	if err == nil && !s.prepared { // In a failed transaction PREPARE reports no error, and rolls back.
		return fmt.Errorf("the server answered %q", r.tags)
	}
	return err
}

// checkReadOnly makes sure that the transaction still holds its locks, and has written nothing.
func (s *session) checkReadOnly(ctx context.Context) error {
	r, err := exchange(ctx, s.conn.Conn().PgConn(),
		"SELECT pg_catalog.current_setting('optcommit.branch', true), pg_catalog.txid_current_if_assigned()")
	switch {
	case err != nil:
		return err
	case r.value() != s.mark:
		return errEndedBySQL
	case r.rows[0][1] != "":
		return errors.New("a read-only branch has written, for example to a temporary table")
	}
	return nil
}

func (s *session) Finish(ctx context.Context, commit bool) error {
	if s.conn == nil || s.conn.Conn().IsClosed() {
		return pgconn.ErrConnClosed
	}
	conn := s.conn.Conn().PgConn()
	var err error
	switch open := conn.TxStatus() != 'I'; {
	case s.prepared && open:
		// Only a pipeline can hold both, so that the pooler sees no gap between them.
		var batch pgconn.Batch
		batch.ExecParams("ROLLBACK", nil, nil, nil, nil)
		batch.ExecParams(finishSQL(s.name, commit), nil, nil, nil, nil)
		err = conn.ExecBatch(ctx, &batch).Close()
	case s.prepared:
		_, err = exchange(ctx, conn, finishSQL(s.name, commit))
	case open && commit:
		_, err = exchange(ctx, conn, "COMMIT")
	case open:
		_, err = exchange(ctx, conn, "ROLLBACK")
	}
	s.committed = commit
	return err
}

// Release can leave it to the pool, which closes a connection unless it is idle.
// A prepared transaction is no longer the session's.
func (s *session) Release(bool) {
	if s.endBatch != nil {
		s.endBatch()
	}
	if s.conn == nil {
		return
	}
	if s.changed && s.prepared && !s.committed {
		hangUp(s.conn.Conn().PgConn()) // A plain rollback would have undone the SET, but PREPARE has kept it.
	}
	s.conn.Release()
}
