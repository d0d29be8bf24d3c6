package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// pingTimeout is how soon an own connection is replaced if it was cut without notice while idle.
const pingTimeout = 2 * time.Second

// awaitStandby makes the transaction wait for the synchronous standby, if there is one.
const awaitStandby = `pg_catalog.set_config('synchronous_commit', 'on', true)
	WHERE pg_catalog.current_setting('synchronous_commit') IN ('off', 'local')`

// ownSettings start each of the adapter's own transactions. They end with it, since
// behind a pooler the session is somebody else's next. READ WRITE fails on a standby.
// The marks table swings between empty and large, so its statistics mislead the planner.
const ownSettings = `SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE;
	SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = '5s'; SET LOCAL client_min_messages = warning;
	SET LOCAL enable_seqscan = off; SET LOCAL jit = off; SELECT ` + awaitStandby + ";\n"

var errStandby = errors.New("the server is a standby: connect to the primary, " +
	"with target_session_attrs=primary if the URL has several hosts")

// refusedByStandby reports whether err has one of the codes with which a standby refuses work.
func refusedByStandby(err error) bool {
	return code(err) == readOnlyTransaction || code(err) == notSupported
}

// ownConfig turns a copy of the application's configuration into the adapter's.
// It keeps how to connect and drops the hooks around the application's queries.
func ownConfig(c *pgxpool.Config) *pgxpool.Config {
	c.MaxConns, c.MinConns, c.MinIdleConns = sqlstore.OwnConnections, 2, 0
	c.BeforeAcquire, c.PrepareConn, c.AfterRelease = nil, nil, nil //nolint:staticcheck // The old hook must go too.
	c.ShouldPing, c.PingTimeout = nil, pingTimeout
	c.ConnConfig.Tracer, c.ConnConfig.BuildContextWatcherHandler = nil, closeOnCancel
	validate := c.ConnConfig.ValidateConnect
	c.ConnConfig.ValidateConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		if validate != nil {
			if err := validate(ctx, conn); err != nil {
				return err
			}
		}
		r, err := exchange(ctx, conn, "SELECT pg_catalog.pg_is_in_recovery()")
		if err == nil && r.value() == "t" {
			return errStandby // pgx tries the next host.
		}
		return err
	}
	return c
}

// transact runs statements as one transaction, on a connection of the adapter's own.
func (db *database) transact(ctx context.Context, statements string) (reply, error) {
	return db.run(ctx, ownSettings+statements)
}

// run sends a script that bears repeating on a connection of the adapter's own.
// It replaces connections that have died, or that no longer lead to the primary.
func (db *database) run(ctx context.Context, script string) (reply, error) {
	for attempt := 0; ; attempt++ {
		pooled, err := db.own.Acquire(ctx)
		if err != nil {
			return reply{}, err
		}
		conn := pooled.Conn().PgConn()
		var r reply
		if conn.TxStatus() != 'I' { // The application's AfterConnect left a transaction open.
			_, err = exchange(ctx, conn, "COMMIT")
		}
		if err == nil {
			r, err = exchange(ctx, conn, script)
		}
		if refusedByStandby(err) {
			hangUp(conn)
		}
		lost := err != nil && conn.IsClosed()
		pooled.Release()
		if !lost || attempt == sqlstore.OwnConnections || ctx.Err() != nil {
			return r, err
		}
	}
}

// closeOnCancel is pgx's default way to obey a context.
func closeOnCancel(conn *pgconn.PgConn) ctxwatch.Handler {
	return &pgconn.DeadlineContextWatcherHandler{Conn: conn.Conn()}
}
