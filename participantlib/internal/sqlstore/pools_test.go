//go:build unix

package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"net"
	"net/url"
	"strconv"
	"testing"

	driver "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/participantlib"
)

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

// redial returns a pool like db that connects through dial.
func redial(db *sqlurl.Database, dial dialFunc) (*sqlurl.Database, error) {
	if db.Postgres != nil {
		return reconfigure(db, func(c *pgxpool.Config) { c.ConnConfig.DialFunc = dial })
	}
	config := db.MySQL.Clone()
	config.DialFunc = dial
	connector, err := driver.NewConnector(config)
	if err != nil {
		return nil, err
	}
	return &sqlurl.Database{SQL: sql.OpenDB(connector), MySQL: config}, nil
}

func reconfigure(db *sqlurl.Database, change func(*pgxpool.Config)) (*sqlurl.Database, error) {
	config := db.Postgres.Config()
	change(config)
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return &sqlurl.Database{SQL: stdlib.OpenDBFromPool(pool), Postgres: pool}, nil
}

// startOn starts an application on the result of redial or reconfigure.
func (r *rig) startOn(pool *sqlurl.Database, err error) *app {
	r.Helper()
	must(r, err)
	r.Cleanup(func() { pool.Close() })
	a := r.connect()
	a.pool = pool
	a.store, err = pool.Open(r.ctx, a.Client, participant, sqlurl.Options{})
	must(r, err)
	r.Cleanup(func() { a.store.Close() })
	return a
}

// code returns the server's code for an error, or "" for nil.
func code(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	if e, ok := errors.AsType[*driver.MySQLError](err); ok {
		return strconv.Itoa(int(e.Number))
	}
	if err != nil {
		return err.Error()
	}
	return ""
}

// run runs statements in a branch of tx, up to the first that fails.
func (a *app) run(ctx context.Context, tx *participantlib.Tx, statements ...string) error {
	b, err := a.store.Join(ctx, tx)
	for _, statement := range statements {
		if err == nil {
			_, err = b.Exec(ctx, statement)
		}
	}
	return err
}

// transact runs statements as one transaction.
func (a *app) transact(statements ...string) error {
	return a.Run(a.r.ctx, func(ctx context.Context, tx *participantlib.Tx) error { return a.run(ctx, tx, statements...) })
}

const payOne = "UPDATE accounts SET balance = balance + 1 WHERE id = 1"

// database returns the name of the rig's database, which is unique in its server.
func (r *rig) database() string {
	u, err := url.Parse(r.url)
	must(r, err)
	return u.Path[1:]
}

func host(t testing.TB, s *dbserver.Server) string {
	u, err := url.Parse(s.URL())
	must(t, err)
	return u.Host
}

// lock holds account 1 in a plain transaction until the result is called.
func (r *rig) lock() (unlock func()) {
	holder, err := r.admin.SQL.BeginTx(r.ctx, nil)
	must(r, err)
	unlock = func() { _ = holder.Rollback() }
	r.Cleanup(unlock)
	_, err = holder.ExecContext(r.ctx, payOne)
	must(r, err)
	return unlock
}
