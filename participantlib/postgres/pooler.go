package postgres

import (
	"context"
	"crypto/rand"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const backendPID = "SELECT pg_catalog.pg_backend_pid()"

// findPooler sets db.multiplexed, and refuses an exec mode that the pooler breaks.
func (db *database) findPooler(ctx context.Context, mode pgx.QueryExecMode) error {
	first, err := db.own.Acquire(ctx)
	if err != nil {
		return err
	}
	defer first.Release()
	conn := first.Conn().PgConn()
	// A pooler makes up the process ID that it gives its client.
	if r, err := exchange(ctx, conn, backendPID); err != nil || r.value() == strconv.Itoa(int(conn.PID())) {
		return err
	}
	second, err := db.own.Acquire(ctx)
	if err != nil {
		return err
	}
	defer second.Release()
	if db.multiplexed, err = shareSessions(ctx, conn, second.Conn().PgConn()); err != nil {
		return err
	}
	if db.multiplexed && mode == pgx.QueryExecModeCacheStatement {
		return checkNamedStatements(ctx, conn)
	}
	return nil
}

// shareSessions reports whether two connections lack a session each of their own.
// Whether a pooler hands out its newest or its oldest idle session, either one
// connection sees two sessions, or both see the same.
func shareSessions(ctx context.Context, a, b *pgconn.PgConn) (bool, error) {
	users := map[string]*pgconn.PgConn{}
	for _, conn := range []*pgconn.PgConn{a, a, b, b, a, b, a, a, b, b} {
		r, err := exchange(ctx, conn, backendPID)
		if err != nil {
			return false, err
		}
		if user := users[r.value()]; user != nil && user != conn {
			return true, nil
		}
		users[r.value()] = conn
	}
	return len(users) > 2, nil
}

// checkNamedStatements refuses a pooler that passes a statement's name to the
// server as it is. One that follows prepared statements gives them names of its own.
func checkNamedStatements(ctx context.Context, conn *pgconn.PgConn) error {
	if _, err := exchange(ctx, conn, "BEGIN"); err != nil {
		return err
	}
	name := "optcommit_" + rand.Text()
	if _, err := conn.Prepare(ctx, name, "SELECT 1", nil); err != nil {
		return err
	}
	r, err := exchange(ctx, conn, "SELECT FROM pg_catalog.pg_prepared_statements WHERE name = "+literal(name))
	if err != nil {
		return err
	}
	if err := conn.Deallocate(ctx, name); err != nil {
		return err
	}
	if _, err := exchange(ctx, conn, "ROLLBACK"); err != nil || len(r.rows) == 0 {
		return err
	}
	return errors.New("a pooler in transaction mode shares the server's sessions, which breaks pgx's statement cache: " +
		"add default_query_exec_mode=exec to the URL, or set max_prepared_statements in PgBouncer 1.21 or later")
}
