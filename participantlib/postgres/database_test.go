package postgres

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

func TestMain(m *testing.M) { os.Exit(dbtest.Main(m)) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func newPool(t testing.TB, url string, setUp ...string) *pgxpool.Pool {
	t.Helper()
	pool, err := pgxpool.New(context.Background(), url)
	must(t, err)
	t.Cleanup(pool.Close)
	for _, sql := range setUp {
		_, err := pool.Exec(t.Context(), sql)
		must(t, err)
	}
	return pool
}

func count(t testing.TB, pool *pgxpool.Pool, from string) (n int) {
	t.Helper()
	must(t, pool.QueryRow(t.Context(), "SELECT count(*) FROM "+from).Scan(&n))
	return n
}

// labelled does to a database what Open does.
func labelled(t *testing.T, pool *pgxpool.Pool, o Options) (*database, error) {
	db, err := openDatabase(t.Context(), "p", pool, o)
	if err != nil {
		return nil, err
	}
	t.Cleanup(db.close)
	_, err = db.Label(t.Context(), "label")
	return db, err
}

func newDatabase(t *testing.T, pool *pgxpool.Pool, o Options) *database {
	t.Helper()
	db, err := labelled(t, pool, o)
	must(t, err)
	return db
}

func begin(t *testing.T, db *database) (*session, participantlib.BranchID) {
	t.Helper()
	txn, err := participantlib.ParseID(strings.Repeat("01", 28))
	must(t, err)
	id := participantlib.BranchID{Txn: txn, Nonce: rand.Uint64() | 1<<63} // a negative lock key
	s, err := db.Begin(t.Context(), id, sqlstore.Mode{}, time.Minute)
	must(t, err)
	t.Cleanup(func() { s.Release(true) })
	must(t, s.enter(t.Context(), nil))
	return s, id
}

func TestFailedOrReplacedTransactionDoesNotPrepare(t *testing.T) {
	db := newDatabase(t, newPool(t, dbtest.Database(t, dbserver.Postgres)), Options{})
	for _, sql := range []string{"SELECT 1/0", "ROLLBACK", "ROLLBACK; BEGIN", "ROLLBACK AND CHAIN"} {
		s, _ := begin(t, db)
		_, _ = s.conn.Conn().Exec(t.Context(), sql)
		if s.Prepare(t.Context()) == nil {
			t.Errorf("prepared after %q", sql)
		}
		must(t, s.Finish(t.Context(), false))
		s.Release(true)
	}
	if names, err := db.Prepared(t.Context()); err != nil || len(names) > 0 || count(t, db.pool, db.marks) > 0 {
		t.Fatalf("left marks, or prepared transactions %q (error %v)", names, err)
	}
}

func TestRollbackIsNotOverWhileAPrepareCanStillLand(t *testing.T) {
	ctx := t.Context()
	pool := newPool(t, dbtest.Database(t, dbserver.Postgres),
		"CREATE TABLE u (k int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	db := newDatabase(t, pool, Options{LockTimeout: time.Minute})
	for _, lands := range []bool{true, false} {
		blocker, err := pool.Begin(ctx)
		must(t, err)
		_, err = blocker.Exec(ctx, "INSERT INTO u VALUES (1)")
		must(t, err)
		s, id := begin(t, db)
		_, err = s.conn.Conn().Exec(ctx, "INSERT INTO u VALUES (1)")
		must(t, err)
		prepared := make(chan error, 1)
		go func() { prepared <- s.Prepare(ctx) }()
		eventually(t, "PREPARE blocks", func() bool { return count(t, pool, "pg_locks WHERE NOT granted") > 0 })

		if err := db.Finish(ctx, id, false); !errors.Is(err, sqlstore.ErrHeld) {
			t.Errorf("rollback during PREPARE: got %v, want ErrHeld", err)
		}
		if lands {
			must(t, blocker.Rollback(ctx))
			must(t, <-prepared)
		} else {
			must(t, db.Evict(ctx, id))
			wantError(t, <-prepared, "")
			must(t, blocker.Rollback(ctx))
		}
		eventually(t, "the rollback is over", func() bool { return db.Finish(ctx, id, false) == nil })
		if count(t, pool, "pg_prepared_xacts WHERE database = current_database()")+count(t, pool, "u") > 0 {
			t.Fatal("the branch outlived its rollback")
		}
		s.Release(true)
	}
}

func TestOnlyACommittedMarkUnderTheSameLabelIsDurable(t *testing.T) {
	ctx := t.Context()
	db := newDatabase(t, newPool(t, dbtest.Database(t, dbserver.Postgres)), Options{})
	s, id := begin(t, db)
	must(t, s.Prepare(ctx))
	mark := []string{sqlstore.Mark(id)}
	if found, err := db.Marks(ctx, mark, 1); err != nil || len(found) > 0 {
		t.Fatalf("a prepared branch counts as durable: %q, %v", found, err)
	}
	must(t, s.Finish(ctx, true))
	found, err := db.Marks(ctx, mark, 1)
	if err != nil || !slices.Equal(found, mark) || count(t, db.pool, db.labels+" WHERE syncs = 1") != 1 {
		t.Fatalf("got %q, %v; want the mark, and one write to the log", found, err)
	}
	_, err = db.pool.Exec(ctx, "UPDATE "+db.labels+" SET label = 'other', format = 2")
	must(t, err)
	if _, err := db.Marks(ctx, mark, 1); !errors.Is(err, sqlstore.ErrRelabelled) {
		t.Fatalf("got %v, want ErrRelabelled", err)
	}
	_, err = db.Label(ctx, "label")
	wantError(t, err, "has format 2")
}

func TestOrdinaryRoleNeedsOnlyTheDocumentedGrants(t *testing.T) {
	ctx, url := t.Context(), dbtest.Database(t, dbserver.Postgres)
	role := "app" + url[strings.LastIndex(url, "/")+1:strings.Index(url, "?")]
	admin := newPool(t, url, "CREATE ROLE "+role+"_tenant; CREATE USER "+role+" PASSWORD 'pw' IN ROLE "+role+"_tenant",
		"REVOKE CREATE ON SCHEMA public FROM PUBLIC")
	pool := newPool(t, url+"&user="+role+"&password=pw")
	_, err := labelled(t, pool, Options{})
	wantError(t, err, "grant CREATE")
	newDatabase(t, admin, Options{})
	_, err = labelled(t, pool, Options{})
	wantError(t, err, "needs GRANT SELECT, INSERT")
	_, err = admin.Exec(ctx, "GRANT SELECT, INSERT, UPDATE ON optcommit_label TO "+role+
		"; GRANT SELECT, INSERT, DELETE ON optcommit_marks TO "+role)
	must(t, err)

	db := newDatabase(t, pool, Options{})
	s, id := begin(t, db)
	_, err = s.conn.Conn().Exec(ctx, "SET LOCAL ROLE "+role+"_tenant; SET LOCAL search_path = ''")
	must(t, err)
	must(t, s.Prepare(ctx))
	must(t, db.Finish(ctx, id, true))
	if count(t, pool, db.marks) != 1 {
		t.Fatal("the branch did not commit")
	}
}

func TestOpenNamesTheSettingToChange(t *testing.T) {
	server := dbtest.Start(t, dbserver.Postgres, dbserver.Settings{"max_prepared_transactions": "0"})
	_, err := openDatabase(t.Context(), "p", newPool(t, server.URL()), Options{})
	wantError(t, err, "max_prepared_transactions is 0")

	server = dbtest.Start(t, dbserver.Postgres, dbserver.Settings{"max_prepared_transactions": "1"})
	pool := newPool(t, server.URL())
	for text, o := range map[string]Options{
		"table prefix":    {TablePrefix: "a; DROP"},
		"lock timeout":    {LockTimeout: -1},
		"isolation level": {Isolation: pgx.TxIsoLevel("chaos")},
	} {
		_, err := openDatabase(t.Context(), "p", pool, o)
		wantError(t, err, text)
	}
	db := newDatabase(t, pool, Options{})
	first, _ := begin(t, db)
	second, _ := begin(t, db)
	must(t, first.Prepare(t.Context()))
	wantError(t, second.Prepare(t.Context()), "max_prepared_transactions")

	for _, c := range []struct{ setting, text string }{
		{"synchronous_standby_names = 'absent'", "set synchronous_commit = on"},
		{"fsync = off", "set fsync = on"},
	} {
		pool := newPool(t, server.URL()+"&synchronous_commit=local", "ALTER SYSTEM SET "+c.setting, "SELECT pg_reload_conf()")
		name, value, _ := strings.Cut(c.setting, " = ")
		eventually(t, "the setting is loaded", func() bool {
			return count(t, pool, "pg_settings WHERE name = '"+name+"' AND setting = '"+strings.Trim(value, "'")+"'") == 1
		})
		_, err := openDatabase(t.Context(), "p", pool, Options{})
		wantError(t, err, c.text)
	}
}

func TestPoolMayTakeARoleWhenItConnects(t *testing.T) {
	ctx, url := t.Context(), dbtest.Database(t, dbserver.Postgres)
	name := url[strings.LastIndex(url, "/")+1 : strings.Index(url, "?")]
	owner, tenant, login := name+"_owner", name+"_tenant", name+"_login"
	newPool(t, url, "CREATE ROLE "+tenant, "CREATE ROLE "+owner+" IN ROLE "+tenant,
		"CREATE USER "+login+" PASSWORD 'pw' IN ROLE "+owner, "GRANT ALL ON SCHEMA public TO "+owner)
	for become, url := range map[string]string{
		"SET ROLE " + owner:                  url + "&user=" + login + "&password=pw",
		"SET SESSION AUTHORIZATION " + owner: url,
	} {
		config, err := pgxpool.ParseConfig(url)
		must(t, err)
		config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, become)
			return err
		}
		pool, err := pgxpool.NewWithConfig(ctx, config)
		must(t, err)
		t.Cleanup(pool.Close)
		db := newDatabase(t, pool, Options{})

		silent, id := begin(t, db)
		must(t, db.Evict(ctx, id))
		eventually(t, "the session has ended", func() bool { return silent.conn.Conn().Ping(ctx) != nil })

		s, id := begin(t, db)
		_, err = s.conn.Conn().Exec(ctx, "SET LOCAL ROLE "+tenant)
		must(t, err)
		must(t, s.Prepare(ctx))
		must(t, db.Finish(ctx, id, true))
		if found, err := db.Marks(ctx, []string{s.mark}, 1); err != nil || len(found) != 1 {
			t.Fatalf("after %s: got marks %q, %v", become, found, err)
		}
	}
}
