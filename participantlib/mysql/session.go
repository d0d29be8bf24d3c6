package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// enterSQL takes the fence and bounds every wait. MySQL has no settings that end
// with a transaction, so the old values wait in user variables for leaveSQL.
const (
	enterSQL = `SET @optcommit_fence = GET_LOCK(%s, 0),
		@optcommit_row = @@innodb_lock_wait_timeout, @optcommit_table = @@lock_wait_timeout,
		@optcommit_idle = @@wait_timeout, @optcommit_write = @@net_write_timeout,
		SESSION innodb_lock_wait_timeout = %[2]s, lock_wait_timeout = %[2]s, wait_timeout = %[3]s, net_write_timeout = %[3]s`
	leaveSQL = `SET @optcommit_fence = RELEASE_LOCK(%s),
		SESSION innodb_lock_wait_timeout = @optcommit_row, lock_wait_timeout = @optcommit_table,
		wait_timeout = @optcommit_idle, net_write_timeout = @optcommit_write`
)

// session implements [sqlstore.Session].
type session struct {
	db         *database
	conn       *sql.Conn
	name, mark string
	ended      bool    // XA END has run
	front      *sql.DB // for the application's sql.Stmt values, made on first use
}

func (db *database) Begin(ctx context.Context, id participantlib.BranchID, idle time.Duration) (*session, error) {
	conn, err := db.pool.Conn(ctx)
	if err != nil {
		return nil, err
	}
	s := &session{db: db, conn: conn, name: db.Name(id), mark: sqlstore.Mark(id)}
	enter := fmt.Sprintf(enterSQL, fence(s.name), sqlstore.RoundUp(db.LockTimeout, time.Second), sqlstore.RoundUp(idle, time.Second))
	if err := s.run(ctx, enter, db.setIsolation, "XA START "+xid(s.name)); err != nil {
		s.Release(false)
		return nil, err
	}
	return s, nil
}

// run executes statements up to the first that fails, and skips empty ones.
func (s *session) run(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if statement == "" {
			continue
		}
		if _, err := s.conn.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// Intact has nothing to check: the server refuses COMMIT, ROLLBACK and DDL in XA.
func (s *session) Intact() error { return nil }

func (s *session) Prepare(ctx context.Context) error {
	if err := s.run(ctx, "INSERT INTO "+s.db.marks+" (branch) VALUES ('"+s.mark+"')", "XA END "+xid(s.name)); err != nil {
		return err
	}
	s.ended = true
	return s.run(ctx, "XA PREPARE "+xid(s.name))
}

func (s *session) Finish(ctx context.Context, commit bool) error {
	if !s.ended {
		_ = s.run(ctx, "XA END "+xid(s.name)) // After a deadlock this fails, and the rollback works.
	}
	return s.run(ctx, finishSQL(s.name, commit), fmt.Sprintf(leaveSQL, fence(s.name)))
}

func (s *session) Release(clean bool) {
	if s.front != nil {
		_ = s.front.Close() // It has no real connections.
	}
	if clean {
		_ = s.conn.Close()
	} else {
		discard(s.conn)
	}
}

// discard closes a connection for good. Close would hand it, with its open XA
// transaction, to the pool's next user.
func discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return driver.ErrBadConn })
}
