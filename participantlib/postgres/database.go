package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// SQLSTATE codes.
const (
	notSupported          = "0A000"
	readOnlyTransaction   = "25006"
	notNullViolation      = "23502"
	serializationFailure  = "40001"
	deadlockDetected      = "40P01"
	insufficientPrivilege = "42501"
	undefinedObject       = "42704"
	outOfMemory           = "53200"
	objectBusy            = "55000"
	lockNotAvailable      = "55P03"
)

func code(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	return ""
}

// database implements [sqlstore.Database]. A branch's fence is the transaction's
// advisory lock on its nonce, which lasts while it is prepared too.
type database struct {
	sqlstore.Settings
	pool, own *pgxpool.Pool
	watchers  *watchers

	// These are fixed before the first branch begins.
	schema, labels, marks string // quoted names
	label                 string
	beforePrepare         string // what a branch runs just before PREPARE TRANSACTION
	asLogin               string // gives an own transaction the right to end this user's sessions
	multiplexed           bool   // a pooler lends a session only for the length of a transaction
	carryFirst            bool   // BEGIN may share a batch with the first statement
	madeTables, madeLabel bool   // by this Open
}

func (db *database) close() {
	db.watchers.close()
	db.own.Close()
}

func fenceKey(id participantlib.BranchID) int64 { return int64(id.Nonce) } //nolint:gosec // Any 64 bits will do.

// Conflict leaves NOWAIT to the application. It has the code of a lock timeout,
// but only a timeout is raised by an interrupt.
func (db *database) Conflict(f sqlstore.Failure) bool {
	e, ok := errors.AsType[*pgconn.PgError](f.Err)
	if ok && e.Code == lockNotAvailable {
		return e.Routine == "ProcessInterrupts" && db.WaitedInFull(f)
	}
	return ok && (e.Code == deadlockDetected || e.Code == serializationFailure)
}

// Prepared also ends the sessions of branches that are overdue.
func (db *database) Prepared(ctx context.Context) ([]string, error) {
	r, err := db.transact(ctx, db.asLogin+evictOverdue+`SELECT gid FROM pg_catalog.pg_prepared_xacts
		WHERE database = pg_catalog.current_database() AND pg_catalog.starts_with(gid, `+literal(db.Prefix())+`)`)
	return r.column(), err
}

func finishSQL(name string, commit bool) string {
	if commit {
		return "COMMIT PREPARED '" + name + "'"
	}
	return "ROLLBACK PREPARED '" + name + "'"
}

func (db *database) Finish(ctx context.Context, id participantlib.BranchID, commit bool) error {
	_, err := db.run(ctx, finishSQL(db.Name(id), commit))
	switch code(err) {
	case objectBusy:
		return sqlstore.ErrHeld
	case insufficientPrivilege:
		return fmt.Errorf("connect as the role that prepared %s, or as a superuser: %w", db.Name(id), err)
	case undefinedObject:
		if commit {
			return nil // It was prepared once, so it is over. Its mark tells how.
		}
		r, err := db.transact(ctx, fmt.Sprintf("SELECT pg_catalog.pg_try_advisory_xact_lock_shared(%d)", fenceKey(id)))
		if err != nil || r.value() == "t" {
			return err
		}
		return sqlstore.ErrHeld
	}
	return err
}

func (db *database) Evict(ctx context.Context, id participantlib.BranchID) error {
	_, err := db.transact(ctx, db.asLogin+"SELECT "+evictHolder(fenceKey(id)))
	return err
}

// isAmong is a condition on marks, which need no escaping.
func isAmong(marks []string) string { return "branch = ANY('{" + strings.Join(marks, ",") + "}')" }

// Marks reads and writes in one statement, so both reach the same server.
func (db *database) Marks(ctx context.Context, among []string, limit int) ([]string, error) {
	filter := "true"
	if among != nil {
		filter = isAmong(among)
	}
	r, err := db.transact(ctx, fmt.Sprintf(`WITH
		found AS (SELECT branch FROM %s WHERE %s ORDER BY branch LIMIT %d),
		synced AS (UPDATE %s SET syncs = syncs + 1 WHERE id = 1 AND label = %s AND EXISTS (SELECT FROM found) RETURNING 1)
		SELECT branch, EXISTS (SELECT FROM synced) FROM found`, db.marks, filter, limit, db.labels, literal(db.label)))
	if err != nil {
		return nil, err
	}
	if len(r.rows) > 0 && r.rows[0][1] != "t" {
		return nil, sqlstore.ErrRelabelled
	}
	return r.column(), nil
}

func (db *database) Unmark(ctx context.Context, marks []string) error {
	_, err := db.transact(ctx, "DELETE FROM "+db.marks+" WHERE "+isAmong(marks))
	return err
}
