package mysql

import (
	"context"
	"database/sql"
	"errors"
	"maps"
	"math/rand/v2"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

func TestMain(m *testing.M) { os.Exit(dbtest.Main(m)) }

func must(t *testing.T, err error) {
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

func newDSN(t *testing.T) string {
	t.Helper()
	u, err := url.Parse(dbtest.Database(t, dbserver.MariaDB))
	must(t, err)
	return u.User.String() + "@tcp(" + u.Host + ")" + u.Path
}

func newPool(t *testing.T, dsn string, setUp ...string) *sql.DB {
	t.Helper()
	pool, err := sql.Open("mysql", dsn)
	must(t, err)
	t.Cleanup(func() { pool.Close() })
	for _, statement := range setUp {
		_, err := pool.ExecContext(t.Context(), statement)
		must(t, err)
	}
	return pool
}

func count(t *testing.T, pool *sql.DB, from string) (n int) {
	t.Helper()
	must(t, pool.QueryRowContext(t.Context(), "SELECT count(*) FROM "+from).Scan(&n))
	return n
}

// labelled does to a database what Open does.
func labelled(t *testing.T, pool *sql.DB, dsn string, o Options) (*database, error) {
	db, err := openDatabase(t.Context(), "p", pool, DSN(dsn), o)
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { db.own.Close() })
	_, err = db.Label(t.Context(), "label")
	return db, err
}

func newDatabase(t *testing.T, dsn string) *database {
	t.Helper()
	db, err := labelled(t, newPool(t, dsn), dsn, Options{})
	must(t, err)
	return db
}

func newID(t *testing.T) participantlib.BranchID {
	t.Helper()
	txn, err := participantlib.ParseID(strings.Repeat("01", 28))
	must(t, err)
	return participantlib.BranchID{Txn: txn, Nonce: rand.Uint64()}
}

func begin(t *testing.T, db *database) (*session, participantlib.BranchID) {
	t.Helper()
	id := newID(t)
	s, err := db.Begin(t.Context(), id, sqlstore.Mode{}, time.Minute)
	must(t, err)
	t.Cleanup(func() { s.Release(false) })
	return s, id
}

// finish retries as fast as it can, which is how a commit meets a disconnect.
func finish(ctx context.Context, db *database, id participantlib.BranchID, commit bool) error {
	for {
		if err := db.Finish(ctx, id, commit); !errors.Is(err, sqlstore.ErrHeld) {
			return err
		}
	}
}

func TestCommitThatRacesADisconnectIsNotLost(t *testing.T) {
	db := newDatabase(t, newDSN(t))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	const branches = 200
	var ids []participantlib.BranchID
	for range branches {
		s, id := begin(t, db)
		must(t, s.Prepare(ctx))
		ids = append(ids, id)
		var disconnect sync.WaitGroup
		began := time.Now()
		disconnect.Go(func() { s.Release(false) })
		for held := true; held; {
			held = count(t, db.pool, "DUAL WHERE IS_USED_LOCK("+fence(s.name)+")") == 1
			// On a busy machine the grace can pass between two calls.
			err := db.Finish(ctx, id, true)
			if !errors.Is(err, sqlstore.ErrHeld) && (err != nil || time.Since(began) < detachGrace) {
				t.Fatalf("commit during a disconnect: got %v, want ErrHeld", err)
			}
		}
		disconnect.Wait()
	}
	for _, id := range ids {
		must(t, finish(ctx, db, id, true))
	}
	if found, err := db.Marks(ctx, nil, 2*branches); err != nil || len(found) != branches {
		t.Fatalf("%d of %d commits are durable (error %v)", len(found), branches, err)
	}
}

// An open transaction that holds the mark looks just like a branch that the
// server has lost track of.
func TestUnlistedBranchThatHoldsItsLocksIsReported(t *testing.T) {
	ctx, db, id := t.Context(), newDatabase(t, newDSN(t)), newID(t)
	hidden, err := db.pool.BeginTx(ctx, nil)
	must(t, err)
	_, err = hidden.ExecContext(ctx, "INSERT INTO "+db.marks+" VALUES (?)", sqlstore.Mark(id))
	must(t, err)

	wantError(t, db.Finish(ctx, id, true), "restart the database server")
	if found, err := db.Marks(ctx, []string{sqlstore.Mark(id)}, 1); err != nil || len(found) > 0 {
		t.Fatalf("it counts as durable: %q, %v", found, err)
	}
	if names, _ := db.Prepared(ctx); !slices.Contains(names, db.Name(id)) {
		t.Fatal("recovery dropped the branch")
	}
	must(t, hidden.Commit())
	must(t, db.Finish(ctx, id, true))
	if names, _ := db.Prepared(ctx); slices.Contains(names, db.Name(id)) {
		t.Fatal("recovery still lists the branch")
	}
}

func TestRollbackIsNotOverWhileAPrepareCanStillLand(t *testing.T) {
	ctx, db := t.Context(), newDatabase(t, newDSN(t))
	s, id := begin(t, db)
	if err := db.Finish(ctx, id, false); !errors.Is(err, sqlstore.ErrHeld) {
		t.Fatalf("got %v, want ErrHeld", err)
	}
	must(t, s.Prepare(ctx))
	must(t, db.Evict(ctx, id))
	must(t, finish(ctx, db, id, false))
	if names, _ := db.Prepared(ctx); slices.Contains(names, s.name) || count(t, db.pool, db.marks) > 0 {
		t.Fatal("the branch outlived its rollback")
	}
}

func TestClearingMarksDoesNotWaitForPreparedBranches(t *testing.T) {
	ctx, db := t.Context(), newDatabase(t, newDSN(t))
	var done []string
	for i := range 12 {
		s, id := begin(t, db)
		must(t, s.Prepare(ctx))
		if i%3 == 0 {
			defer func() { must(t, s.Finish(ctx, false)) }()
			continue
		}
		must(t, s.Finish(ctx, true))
		done = append(done, sqlstore.Mark(id), sqlstore.Mark(newID(t)))
	}
	must(t, db.Unmark(ctx, done))
	for len(done) < 500 { // most are gone already, and some never were
		done = append(done, sqlstore.Mark(newID(t)))
	}
	must(t, db.Unmark(ctx, done))
	if count(t, db.pool, db.marks) > 0 {
		t.Fatal("marks are left")
	}
}

func TestMarksAreClearedUnderSafeUpdates(t *testing.T) {
	ctx, db := t.Context(), newDatabase(t, newDSN(t)+"?sql_safe_updates=1")
	s, id := begin(t, db)
	must(t, errors.Join(s.Prepare(ctx), s.Finish(ctx, true)))
	must(t, db.Unmark(ctx, []string{sqlstore.Mark(id), sqlstore.Mark(newID(t))}))
	if count(t, db.pool, db.marks) > 0 {
		t.Fatal("the mark is left")
	}
}

func TestUnsafeServersAreRefusedByName(t *testing.T) {
	good, err := newDatabase(t, newDSN(t)).variables(t.Context())
	must(t, err)
	for text, change := range map[string]map[string]string{
		"10.5.2":                         {"version": "10.4.34-MariaDB"},
		"8.0.30":                         {"version": "5.7.44-log"},
		"wsrep_on":                       {"wsrep_on": "ON"},
		"read_only":                      {"read_only": "ON"},
		"innodb_flush_log_at_trx_commit": {"innodb_flush_log_at_trx_commit": "2"},
		"sync_binlog":                    {"log_bin": "ON"},
		"binlog_format":                  {"log_bin": "ON", "sync_binlog": "1", "binlog_format": "STATEMENT"},
	} {
		variables := maps.Clone(good)
		for name, value := range change {
			if variables[name] == "" {
				t.Errorf("%s was not read from the server", name)
			}
			variables[name] = value
		}
		wantError(t, checkServer(variables), text)
	}
}

func TestOpenNamesWhatToChange(t *testing.T) {
	ctx, dsn := t.Context(), newDSN(t)
	pool := newPool(t, dsn, "CREATE TABLE legacy (k INT) ENGINE = MyISAM")
	for text, c := range map[string]struct {
		dsn string
		o   Options
	}{
		"is not of the form":         {dsn: "nonsense"},
		"another server or database": {dsn: newDSN(t)},
		"no isolation level":         {dsn, Options{Isolation: sql.LevelSnapshot}},
		`"legacy" uses MyISAM`:       {dsn: dsn},
	} {
		_, err := labelled(t, pool, c.dsn, c.o)
		wantError(t, err, text)
	}
	_, err := Open(ctx, new(participantlib.Client), "p", pool, nil, Options{})
	wantError(t, err, "a connector are required")

	name := dsn[strings.LastIndex(dsn, "/")+1:]
	user, limited := name+"@'127.0.0.1'", name+":pw"+dsn[strings.Index(dsn, "@"):]
	o := Options{AllowOtherEngines: true}
	_, err = labelled(t, pool, dsn, o)
	must(t, err)
	newPool(t, dsn, "CREATE USER "+user+" IDENTIFIED BY 'pw'", "GRANT SELECT ON "+name+".* TO "+user)
	_, err = labelled(t, newPool(t, limited), limited, o)
	wantError(t, err, "needs SELECT, INSERT, UPDATE and DELETE")
	newPool(t, dsn, "GRANT INSERT, UPDATE, DELETE ON optcommit_label TO "+user,
		"GRANT INSERT, UPDATE, DELETE ON optcommit_marks TO "+user)
	db, err := labelled(t, newPool(t, limited), limited, o)
	must(t, err)
	s, id := begin(t, db)
	must(t, s.Prepare(ctx))
	must(t, db.Evict(ctx, id))
	must(t, finish(ctx, db, id, true))
	must(t, db.Unmark(ctx, []string{sqlstore.Mark(id)}))
}
