//go:build unix

package orms

import (
	"context"
	"database/sql"
	"flag"
	"os"
	"slices"
	"testing"
	"time"

	mysqldriver "github.com/go-sql-driver/mysql"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

func TestMain(m *testing.M) {
	if plan := os.Getenv(victimVariable); plan != "" {
		runVictim(plan)
	}
	_ = flag.Set("test.parallel", "6") // The tests mostly wait. The command line overrides this.
	os.Exit(dbtest.Main(m))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// app is a process with a repository on each database. Its handles are strict.
type app struct {
	repositories []repository
	closers      []func() error
}

func openApp(ctx context.Context, client *participantlib.Client, library string, urls []string) (*app, error) {
	a := &app{}
	for _, url := range urls {
		db, kind, err := a.openDB(ctx, client, library, url)
		if err != nil {
			return a, err
		}
		a.closers = append(a.closers, db.Close)
		r, err := libraries[library](db, kind)
		if err != nil {
			return a, err
		}
		a.repositories = append(a.repositories, r)
	}
	return a, nil
}

func (a *app) openDB(
	ctx context.Context, client *participantlib.Client, name, url string,
) (db *sql.DB, kind string, err error) {
	pool, err := sqlurl.New(url, sqlurl.PoolOptions{MaxConns: 2})
	if err != nil {
		return nil, "", err
	}
	a.closers = append(a.closers, pool.Close)
	if pool.Postgres != nil {
		store, err := postgres.Open(ctx, client, name+"-postgres", pool.Postgres, postgres.Options{})
		if err != nil {
			return nil, "", err
		}
		a.closers = append(a.closers, store.Close)
		return store.DB(postgres.DBOptions{Strict: true}), "postgres", nil
	}
	connector, err := mysqldriver.NewConnector(pool.MySQL)
	if err != nil {
		return nil, "", err
	}
	store, err := mysql.Open(ctx, client, name+"-mysql", pool.SQL, connector, mysql.Options{})
	if err != nil {
		return nil, "", err
	}
	a.closers = append(a.closers, store.Close)
	return store.DB(mysql.DBOptions{Strict: true}), "mysql", nil
}

func (a *app) close() {
	for _, closer := range slices.Backward(a.closers) {
		_ = closer()
	}
}

// onEach does the same work on both databases.
func (a *app) onEach(ctx context.Context, work func(context.Context, repository) error) error {
	for _, r := range a.repositories {
		if err := work(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

// rig is one library's PostgreSQL and MariaDB databases.
type rig struct {
	*testing.T
	library string
	cluster *testcluster.Cluster
	client  *participantlib.Client
	urls    []string
	admins  []*sqlurl.Database
}

func newRig(t *testing.T, cluster *testcluster.Cluster, library string) rig {
	config := cluster.ClientConfig()
	config.Timeout = time.Minute
	r := rig{T: t, library: library, cluster: cluster, client: cluster.ConnectWith(config)}
	for _, kind := range []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB} {
		url := dbtest.Database(t, kind)
		admin, err := sqlurl.New(url, sqlurl.PoolOptions{MaxConns: 2})
		must(t, err)
		t.Cleanup(func() { admin.Close() })
		r.urls, r.admins = append(r.urls, url), append(r.admins, admin)
	}
	r.exec("CREATE TABLE accounts (id INT PRIMARY KEY, balance INT NOT NULL)")
	return r
}

// step runs a subtest that starts with only account 1, which holds nothing.
func (r rig) step(name string, test func(rig)) {
	r.Run(name, func(t *testing.T) {
		r.T = t
		r.exec("DELETE FROM accounts")
		r.exec("INSERT INTO accounts VALUES (1, 0)")
		test(r)
	})
}

func (r rig) open() *app {
	r.Helper()
	a, err := openApp(r.Context(), r.client, r.library, r.urls)
	r.Cleanup(a.close)
	must(r, err)
	return a
}

func (r rig) exec(statement string) {
	r.Helper()
	for _, admin := range r.admins {
		_, err := admin.SQL.ExecContext(r.Context(), statement)
		must(r, err)
	}
}

func (r rig) expect(accounts, total int) {
	r.Helper()
	for _, admin := range r.admins {
		var n, sum int
		must(r, admin.SQL.QueryRowContext(r.Context(), "SELECT count(*), sum(balance) FROM accounts").Scan(&n, &sum))
		if n != accounts || sum != total {
			r.Fatalf("%s has %d accounts with %d, want %d with %d", admin, n, sum, accounts, total)
		}
	}
}

func (r rig) eventually(what string, done func() bool) {
	r.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("waited in vain until %s", what)
		}
	}
}

func (r rig) unlocked() bool {
	return !slices.ContainsFunc(r.admins, func(admin *sqlurl.Database) bool {
		_, err := admin.SQL.ExecContext(r.Context(), "SELECT 1 FROM accounts FOR UPDATE NOWAIT")
		return err != nil
	})
}
