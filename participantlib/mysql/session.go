package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// A branch sets these session variables to bound every wait. On MariaDB, each of
// mariaDBIdleLimits that is not zero takes the place of wait_timeout.
var (
	lockLimits        = []string{"innodb_lock_wait_timeout", "lock_wait_timeout"}
	idleLimits        = []string{"wait_timeout", "net_write_timeout"}
	mariaDBIdleLimits = []string{
		"idle_transaction_timeout", "idle_readonly_transaction_timeout", "idle_write_transaction_timeout",
	}
)

// maxUnusable is how many connections Begin discards before it gives up.
const maxUnusable = 64

// limitSQL returns the formats of two statements, whose first argument is a fence.
// enter takes it, and sets the limits on locks, on silence and on one read to the next three.
// No setting ends with a transaction, so the old values wait in user variables for leave.
func limitSQL(locks, idle []string) (enter, leave string) {
	var save, set, restore []string
	add := func(variables []string, value string) {
		for _, v := range variables {
			save = append(save, "@optcommit_"+v+" = @@SESSION."+v)
			set = append(set, v+" = "+value)
			restore = append(restore, v+" = @optcommit_"+v)
		}
	}
	add(locks, "%[2]s")
	add(idle, "%[3]s")
	add([]string{"net_read_timeout"}, "%[4]s")
	enter = "SET @optcommit_fence = GET_LOCK(%[1]s, 0), " + strings.Join(save, ", ")
	return enter + ", SESSION " + strings.Join(set, ", "),
		"SET @optcommit_fence = RELEASE_LOCK(%s), SESSION " + strings.Join(restore, ", ")
}

// session implements [sqlstore.Session].
type session struct {
	db         *database
	conn       *sql.Conn
	name, mark string
	readOnly   bool    // so it has no mark, and is never prepared
	onReplica  bool    // the server has refused a write, so the pool should connect anew
	ended      bool    // XA END has run
	querying   bool    // stays set if a query panics, as an argument's Value method can make it do
	front      *sql.DB // for the application's sql.Stmt values, made on first use
}

func (db *database) Begin(
	ctx context.Context, id participantlib.BranchID, mode sqlstore.Mode, idle time.Duration,
) (*session, error) {
	for attempt := 0; ; attempt++ {
		conn, err := db.pool.Conn(ctx)
		if err != nil {
			return nil, err
		}
		s := &session{db: db, conn: conn, name: db.Name(id), mark: sqlstore.Mark(id), readOnly: mode.ReadOnly()}
		if err = s.start(ctx, mode, idle); err == nil {
			return s, nil
		}
		s.Release(false)
		// The connection may be dead, or stuck in the XA transaction of its last user.
		if n := number(err); n != 0 && n != xaWrongState || ctx.Err() != nil || attempt == maxUnusable {
			return nil, err
		}
	}
}

func (s *session) start(ctx context.Context, mode sqlstore.Mode, idle time.Duration) error {
	lockLimit, idleLimit := sqlstore.RoundUp(s.db.LockTimeout, time.Second), sqlstore.RoundUp(idle, time.Second)
	// After LOAD DATA has timed out on a read, it reads once more for the rest of the file.
	readLimit := sqlstore.RoundUp((idle-time.Second)/2, time.Second)
	if err := s.run(ctx, fmt.Sprintf(s.db.enter, fence(s.name), lockLimit, idleLimit, readLimit)); err != nil {
		return err
	}
	begin := []string{"XA START " + xid(s.name)}
	if clauses := mode.String(); clauses != "" {
		begin = []string{"SET TRANSACTION " + clauses, begin[0]}
	}
	err := s.run(ctx, begin...)
	if n := number(err); n == xaOutside || n == inTransaction {
		// The last user left a transaction open, as any statement does without autocommit.
		// A plain transaction would commit it and unlock its tables, with this statement.
		if err = s.run(ctx, "START TRANSACTION", "COMMIT AND NO CHAIN NO RELEASE"); err == nil {
			err = s.run(ctx, begin...)
		}
	}
	return err
}

// run executes statements up to the first that fails.
func (s *session) run(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := s.conn.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// Lost need not look for COMMIT, ROLLBACK or DDL: the server refuses them in XA.
func (s *session) Lost(result error) error {
	s.onReplica = s.onReplica || number(result) == optionPrevents
	if n := number(result); n == deadlock || n == xaDeadlock {
		return result
	}
	return nil
}

func (s *session) ReadOnly() bool { return s.readOnly }

// KeepsLocks is never true. MariaDB frees shared locks at XA PREPARE, and after a restart
// locks only the changed rows. Even an UPDATE or a foreign key locks other rows too.
func (s *session) KeepsLocks() bool { return false }

func (s *session) NeededFor() time.Duration { return 0 }

func (s *session) Prepare(ctx context.Context) error {
	if !s.readOnly {
		err := s.insertMark(ctx)
		s.onReplica = s.onReplica || number(err) == optionPrevents
		// The session can make a transaction read-only too, but only from its start.
		if s.readOnly = number(err) == readOnlyTransaction; err != nil && !s.readOnly {
			return err
		}
	}
	if err := s.run(ctx, "XA END "+xid(s.name)); err != nil {
		return err
	}
	if s.ended = true; s.readOnly {
		return nil
	}
	return s.run(ctx, "XA PREPARE "+xid(s.name))
}

// insertMark borrows the role of the adapter's own connections, if the session has
// changed to one that may not insert.
func (s *session) insertMark(ctx context.Context) error {
	insert := fmt.Sprintf("INSERT INTO %s (branch) VALUES (X'%x')", s.db.marks, s.mark)
	err := s.run(ctx, insert)
	if number(err) != tableAccessDenied || !s.db.mariaDB {
		return err
	}
	var role sql.NullString
	if err := s.conn.QueryRowContext(ctx, "SELECT CURRENT_ROLE() LIMIT 1").Scan(&role); err != nil {
		return err
	}
	return errors.Join(s.run(ctx, setRole(s.db.role), insert), s.run(ctx, setRole(role)))
}

func setRole(role sql.NullString) string {
	if !role.Valid {
		return "SET ROLE NONE"
	}
	return "SET ROLE " + identifier(role.String)
}

func (s *session) Finish(ctx context.Context, commit bool) error {
	if !s.ended {
		_ = s.run(ctx, "XA END "+xid(s.name)) // After a deadlock this fails, and the rollback works.
	}
	finish := finishSQL(s.name, commit)
	if commit && s.readOnly {
		finish += " ONE PHASE"
	}
	return s.run(ctx, finish, fmt.Sprintf(s.db.leave, fence(s.name)))
}

func (s *session) Release(clean bool) {
	if s.front != nil {
		_ = s.front.Close() // It has no real connections.
	}
	switch {
	case s.querying:
		// database/sql never takes this connection back, and closing conn would wait for ever.
		_ = s.conn.Raw(func(conn any) error { _ = conn.(driver.Conn).Close(); return nil })
	case clean && !s.onReplica:
		_ = s.conn.Close()
	default:
		discard(s.conn)
	}
}

// discard closes a connection permanently. Close would hand it, with its open XA
// transaction, to the pool's next user.
func discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return driver.ErrBadConn })
}
