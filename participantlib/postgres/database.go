package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// SQLSTATE codes.
const (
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

	// These are fixed before the first branch begins.
	labels, marks      string // quoted table names
	begin, insertMark  string
	restoreRole, label string
	cacheStatements    bool
	carryFirst         bool // BEGIN may share a batch with the first statement
}

func fenceKey(id participantlib.BranchID) int64 { return int64(id.Nonce) } //nolint:gosec // Any 64 bits will do.

func (db *database) Conflict(err error) bool {
	c := code(err)
	return c == lockNotAvailable || c == deadlockDetected || c == serializationFailure
}

func (db *database) Label(ctx context.Context, proposed string) (string, error) {
	_, err := db.own.Exec(ctx, `INSERT INTO `+db.labels+` (id, format, label) VALUES (1, $1, $2) ON CONFLICT DO NOTHING`, sqlstore.Format, proposed)
	if err != nil {
		return "", err
	}
	var format int
	if err := db.own.QueryRow(ctx, `SELECT format, label FROM `+db.labels+` WHERE id = 1`).Scan(&format, &db.label); err != nil {
		return "", err
	}
	return db.label, sqlstore.CheckFormat(db.labels, format)
}

func (db *database) Prepared(ctx context.Context) ([]string, error) {
	rows, _ := db.own.Query(ctx, `SELECT gid FROM pg_prepared_xacts WHERE database = current_database() AND starts_with(gid, $1)`, db.Prefix())
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

func finishSQL(name string, commit bool) string {
	if commit {
		return "COMMIT PREPARED '" + name + "'"
	}
	return "ROLLBACK PREPARED '" + name + "'"
}

func (db *database) Finish(ctx context.Context, id participantlib.BranchID, commit bool) error {
	_, err := db.own.Exec(ctx, finishSQL(db.Name(id), commit))
	switch code(err) {
	case objectBusy:
		return sqlstore.ErrHeld
	case insufficientPrivilege:
		return fmt.Errorf("connect as the role that prepared %s, or as a superuser: %w", db.Name(id), err)
	case undefinedObject:
		if commit {
			return nil // It was prepared once, so it is over. Its mark tells how.
		}
		var free bool
		if err := db.own.QueryRow(ctx, `SELECT pg_try_advisory_xact_lock($1)`, fenceKey(id)).Scan(&free); err != nil || free {
			return err
		}
		return sqlstore.ErrHeld
	}
	return err
}

func (db *database) Evict(ctx context.Context, id participantlib.BranchID) error {
	_, err := db.own.Exec(ctx, `SELECT pg_terminate_backend(pid) FROM pg_locks
		WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND (classid::int8 << 32 | objid::int8) = $1
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`, fenceKey(id))
	return err
}

// Marks reads and writes in one statement, so both reach the same server.
func (db *database) Marks(ctx context.Context, among []string, limit int) ([]string, error) {
	filter, args := "", []any{db.label, limit}
	if among != nil {
		filter, args = "WHERE branch = ANY($3)", append(args, among)
	}
	var found []string
	var synced bool
	err := db.own.QueryRow(ctx, `WITH
		found AS (SELECT branch FROM `+db.marks+` `+filter+` ORDER BY branch LIMIT $2),
		synced AS (UPDATE `+db.labels+` SET syncs = syncs + 1 WHERE id = 1 AND label = $1 AND EXISTS (SELECT FROM found) RETURNING 1)
		SELECT array(SELECT branch FROM found), EXISTS (SELECT FROM synced)`, args...).Scan(&found, &synced)
	if err == nil && len(found) > 0 && !synced {
		err = sqlstore.ErrRelabelled
	}
	return found, err
}

func (db *database) Unmark(ctx context.Context, marks []string) error {
	_, err := db.own.Exec(ctx, `DELETE FROM `+db.marks+` WHERE branch = ANY($1)`, marks)
	return err
}
