package sqlitestore

import (
	"errors"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"
)

func TestSessionCannotWeakenTheFile(t *testing.T) {
	r := newRig(t, pairs)
	for _, setting := range []string{
		"synchronous = OFF", "main.Synchronous(0)", "synchronous = NORMAL", "synchronous = 8", "fullfsync = 0",
		"checkpoint_fullfsync = no", "writable_schema = ON", "schema_version = 1",
	} {
		if _, err := r.session.Run(t.Context(), Statement{Query: "PRAGMA " + setting}); !errors.Is(err, ErrRefused) {
			t.Errorf("%s: %v", setting, err)
		}
	}
	r.expect("PRAGMA synchronous", "[[2]]")
	r.outside("PRAGMA synchronous = EXTRA; PRAGMA synchronous = FULL")
}

func TestFailedCallLeavesNothing(t *testing.T) {
	r := newRig(t, pairs+`; CREATE TABLE log (v UNIQUE ON CONFLICT FAIL); CREATE VIRTUAL TABLE f USING fts5(v);
		CREATE TABLE child (k REFERENCES t DEFERRABLE INITIALLY DEFERRED);
		CREATE TRIGGER a BEFORE DELETE ON t BEGIN INSERT INTO log VALUES (1); SELECT RAISE(FAIL, 'no'); END`)
	before := r.dump()
	outside := func(query string) {
		t.Helper()
		if _, err := r.session.Run(t.Context(), Statement{Query: query}); err == nil {
			t.Fatalf("%s succeeded", query)
		}
	}
	for _, query := range []string{
		"UPDATE t SET v = 0; INSERT INTO t VALUES (1, 1)", "UPDATE t SET v = 0; nonsense",
		"INSERT INTO f VALUES ('word'); UPDATE t SET v = ?", "INSERT OR FAIL INTO t VALUES (4, 4), (1, 1)",
		"INSERT INTO log VALUES (2), (2)", "DELETE FROM t", "INSERT OR IGNORE INTO t VALUES (4, 4), ('text', 5)",
	} {
		r.check(r.lent("INSERT INTO log VALUES (7)", "!"+query, "DELETE FROM log WHERE v = 7").Commit())
		r.expectIntact(before)
		outside(query)
		r.check(r.session.Begin(t.Context(), false))
		outside(query)
		r.check(r.session.End(true))
		r.expectIntact(before)
	}
	outside("UPDATE t SET v = 0; INSERT INTO child VALUES (9)") // fails at the commit
	r.expectIntact(before)
	for _, query := range []string{
		"UPDATE t SET v = 0; /* ; */ RELEASE s; nonsense", "ROLLBACK TO s; nonsense", "UPDATE t SET v = 0; COMMIT",
	} {
		b := r.work("SAVEPOINT s", "!"+query)
		if _, err := b.Prepare(t.Context(), false); !errors.Is(err, ErrLost) {
			t.Errorf("%s: %v", query, err)
		}
		r.check(b.Rollback())
	}
	r.check(r.lent("UPDATE t SET v = 1; SAVEPOINT s; UPDATE t SET v = 2", "!RELEASE other", "ROLLBACK TO s").Commit())
	r.expect("SELECT sum(v) FROM t", "[[3]]")
}

// After a checkpoint the next writer starts the log over, even if it then writes nothing.
// A large write fails earlier, when it spills from the cache.
func TestFullDiskIsNotTakenForAnotherWriter(t *testing.T) {
	for name, rows := range map[string]string{"small": "1", "large": "30"} {
		t.Run(name, func(t *testing.T) {
			fill := "INSERT INTO t SELECT NULL, zeroblob(100000) FROM generate_series(1, " + rows + ")"
			r := newRig(t, pairs+";"+fill)
			before := r.dump()
			b := r.lent("DELETE FROM t")
			r.check(r.file.work.Exec("PRAGMA wal_checkpoint"))
			r.disk.SetFull(true)
			for range 2 {
				if err := b.Rollback(); !errors.Is(err, sqlite3.FULL) || r.Err() != nil {
					t.Fatalf("rollback: %v; the store: %v", err, r.Err())
				}
			}
			r.disk.SetFull(false)
			r.check(b.Rollback())

			r.check(r.file.work.Exec("PRAGMA wal_checkpoint"))
			r.disk.SetFull(true)
			b = r.begin()
			_, err := r.try(b, fill)
			if err == nil {
				_, err = b.Prepare(t.Context(), false)
			}
			if !errors.Is(err, sqlite3.FULL) {
				t.Fatalf("a branch: %v", err)
			}
			r.check(b.Rollback())
			r.disk.SetFull(false)
			r.expectIntact(before)
		})
	}
}

func TestFailedMigrationLeavesNothing(t *testing.T) {
	r := newRig(t, pairs)
	before := r.dump()
	for _, first := range []string{
		"DROP TRIGGER IF EXISTS absent", "REINDEX t", "-- check; commit later\nSELECT 1", "SELECT 'it''s; begin'",
		"SELECT 1 AS `; pragma`, 2 AS [; pragma], 3 AS \"; pragma\" /* ; rollback */",
	} {
		query := first + "; UPDATE t SET v = v || 'x'; INSERT INTO t VALUES (1, 1)"
		if _, err := r.session.Run(t.Context(), Statement{Query: query}); !errors.Is(err, sqlite3.CONSTRAINT) {
			t.Fatalf("%s: %v", first, err)
		}
		if after := r.dump(); after != before {
			t.Errorf("%s: the update has stayed", first)
			before = after
		}
	}
}

// The hook needs the whole new row to find its key.
func TestLackOfMemoryInTheHookSparesTheNextBranch(t *testing.T) {
	r := newRig(t, "CREATE TABLE t (k PRIMARY KEY, v) WITHOUT ROWID")
	r.check(r.work("!INSERT INTO t VALUES (1, zeroblob(300000000))").Rollback())
	r.check(r.lent("INSERT INTO t VALUES (2, 2)").Commit())
	r.expect("SELECT k FROM t", "[[2]]")
}

func TestFailedStatementKeepsNoArguments(t *testing.T) {
	r := newRig(t, pairs)
	for query, args := range map[string][]any{
		"SELECT ?, randomblob(900000000)": {"kept"}, "SELECT ?": {"kept", "one too many"},
	} {
		if _, err := r.session.Run(t.Context(), Statement{Query: query, Args: args}); err == nil {
			t.Fatalf("%s succeeded", query)
		}
		if bound := r.session.conn.theirs[query].ExpandedSQL(); strings.Contains(bound, "kept") {
			t.Errorf("the cached statement is %s", bound)
		}
	}
}

func TestStackOverflowFailsOnlyItsCaller(t *testing.T) {
	deep := "SELECT 1" + strings.Repeat(" + 1", 990)
	r := newRig(t, pairs+"; CREATE TABLE child (k REFERENCES t)")
	before := r.dump()
	b := r.work("INSERT INTO t SELECT NULL, zeroblob(100000) FROM generate_series(1, 30)") // spills into the log
	if _, err := r.try(b, "DELETE FROM t WHERE k = 2; "+deep); !errors.Is(err, ErrLost) {
		t.Fatalf("a branch: %v", err)
	}
	r.check(b.Rollback())
	lender := r.lent("DELETE FROM t WHERE k = 1")
	b = r.lent("!INSERT INTO child VALUES (1)", "!CREATE TABLE u (v)", "UPDATE t SET v = 0")
	r.check(lender.Rollback())
	r.check(b.Rollback())
	r.expectIntact(before)

	for _, inTx := range []bool{false, true} {
		for _, query := range []string{deep, "DELETE FROM t; " + deep} {
			n, err := r.Connect()
			r.check(err)
			if inTx {
				r.check(n.Begin(t.Context(), false))
			}
			for _, query := range []string{query, "DELETE FROM t"} {
				if _, err := n.Run(t.Context(), Statement{Query: query}); err == nil || n.Reusable() {
					t.Fatalf("%.20s on a session: %v", query, err)
				}
			}
			if inTx && n.End(true) == nil {
				t.Fatal("the session has committed")
			}
			r.expectIntact(before)
			r.check(n.Close())
		}
	}
}
