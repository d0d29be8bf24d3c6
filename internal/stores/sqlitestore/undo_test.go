package sqlitestore

import (
	"errors"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"
)

const pairs = "CREATE TABLE t (k INTEGER PRIMARY KEY, v); INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c')"

func TestAbortLeavesRowsExactlyAsTheyWere(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, schema string
		work         []string
	}{
		{"no declared primary key", "CREATE TABLE t (v); INSERT INTO t VALUES (1), (1), (2)",
			[]string{"DELETE FROM t WHERE rowid = 1", "UPDATE t SET v = 5", "INSERT INTO t VALUES (1)"}},
		{"NULL in a primary key", "CREATE TABLE t (k TEXT PRIMARY KEY, v); INSERT INTO t VALUES (NULL, 1), (NULL, 2)",
			[]string{"UPDATE t SET v = v + 1", "DELETE FROM t WHERE v = 2", "INSERT INTO t VALUES (NULL, 9)"}},
		{"text primary key", "CREATE TABLE t (k TEXT PRIMARY KEY, v); INSERT INTO t VALUES ('a', 1), ('b', 2)",
			[]string{"DELETE FROM t WHERE k = 'a'", "INSERT INTO t VALUES ('a', 1)"}},
		{"changed rowid", pairs, []string{"UPDATE t SET k = k + 10"}},
		{"changed key without rowid",
			"CREATE TABLE t (v, b, a, PRIMARY KEY (a, b)) WITHOUT ROWID; INSERT INTO t VALUES (1, 2, 3), (4, 5, 6)",
			[]string{"UPDATE t SET a = a + 10", "INSERT INTO t VALUES (7, 2, 3)"}},
		{"keys that are equal but not the same",
			"CREATE TABLE t (k COLLATE NOCASE PRIMARY KEY, v) WITHOUT ROWID; INSERT INTO t VALUES (2, 1), ('a', 2)",
			[]string{"UPDATE t SET k = 2.0 WHERE k = 2", "UPDATE t SET k = 'A' WHERE k = 'a'"}},
		{"key with another collation than its column",
			`CREATE TABLE t (k COLLATE NOCASE, v, PRIMARY KEY (k COLLATE BINARY)) WITHOUT ROWID;
			INSERT INTO t VALUES ('a', 1), ('A', 2)`, []string{"UPDATE t SET v = 3 WHERE v = 1"}},
		{"every type", `CREATE TABLE t (v); INSERT INTO t VALUES (NULL), (''), (x''), (x'00ff'), (2), (2.0), (9e999),
			(-9223372036854775808), (CAST(x'ff0061' AS TEXT))`, []string{"UPDATE t SET v = 'x'"}},
		{"odd names", `CREATE TABLE "a ""b" ("c""; --", rowid, _rowid_); INSERT INTO "a ""b" VALUES (1, 7, 7), (2, 7, 7)`,
			[]string{`DELETE FROM "a ""b" WHERE oid = 1`}},
		{"triggers", pairs + `; CREATE TABLE log (what);
			CREATE TRIGGER a AFTER UPDATE ON t BEGIN INSERT INTO log VALUES (new.k); END;
			CREATE TRIGGER b BEFORE DELETE ON log BEGIN SELECT RAISE(ABORT, 'append only'); END;
			CREATE TRIGGER c AFTER INSERT ON t BEGIN INSERT INTO log VALUES ('new'); END`,
			[]string{"UPDATE t SET v = 'x'"}},
		{"foreign key cascades", pairs + `; CREATE TABLE child (k REFERENCES t ON DELETE CASCADE ON UPDATE CASCADE);
			INSERT INTO child VALUES (1), (2), (2), (3)`,
			[]string{"DELETE FROM t WHERE k = 2", "UPDATE t SET k = 9 WHERE k = 1", "UPDATE t SET v = 0"}},
		{"unique swap", "CREATE TABLE t (u UNIQUE ON CONFLICT REPLACE); INSERT INTO t VALUES (1), (2)",
			[]string{"UPDATE t SET u = 3 WHERE u = 1", "UPDATE t SET u = 1 WHERE u = 2", "UPDATE t SET u = 2 WHERE u = 3"}},
		{"replace, upsert and insert from a query", pairs + "; CREATE UNIQUE INDEX u ON t (v)", []string{
			"REPLACE INTO t VALUES (1, 'b')", "INSERT INTO t VALUES (3, 'z') ON CONFLICT (k) DO UPDATE SET v = 'y'",
			"INSERT INTO t SELECT k + 10, v || v FROM t",
		}},
		{"generated and added columns", `CREATE TABLE t (g AS (v * 2), v, s AS (v + 1) STORED);
			CREATE TABLE w (g AS (v * 2), v, k PRIMARY KEY) WITHOUT ROWID;
			INSERT INTO t VALUES (1), (2); INSERT INTO w VALUES (1, 2), (3, 4); ALTER TABLE t ADD COLUMN n REAL DEFAULT 5`,
			[]string{"UPDATE t SET v = 7, n = 1", "UPDATE w SET k = k + 10", "INSERT INTO w VALUES (5, 6)"}},
		{"row that breaks a check", `CREATE TABLE t (v CHECK (v > 0)); PRAGMA ignore_check_constraints = ON;
			INSERT INTO t VALUES (-1)`, []string{"UPDATE t SET v = 1"}},
		{"delete all", pairs, []string{"DELETE FROM t"}},
		{"rollback to a savepoint, and failed statements", pairs, []string{
			"SAVEPOINT s", "DELETE FROM t WHERE k = 1", "INSERT INTO t VALUES (4, 'd')", "ROLLBACK TO s",
			"!INSERT INTO t VALUES (5, 'e'), (2, 'twice')", "!INSERT OR FAIL INTO t VALUES (6, 'f'), (2, 'twice')",
			"UPDATE t SET v = 'x' WHERE k = 1",
		}},
		{"FTS5", "CREATE VIRTUAL TABLE t USING fts5(v); INSERT INTO t VALUES ('red kettle'), ('blue pot')", []string{
			"INSERT INTO t VALUES ('red pot')", "SELECT * FROM t('red')", "DELETE FROM t WHERE rowid = 1",
			"INSERT INTO t (t) VALUES ('optimize')", "UPDATE t SET v = 'green'",
		}},
		{"FTS5 that writes no row until it is flushed", "CREATE VIRTUAL TABLE t USING fts5(v, content='', columnsize=0)",
			[]string{"INSERT INTO t (rowid, v) VALUES (1, 'red')"}},
		{"R-tree", `CREATE VIRTUAL TABLE t USING rtree(id, low, high);
			INSERT INTO t SELECT value, value, value + 3 FROM generate_series(1, 100)`, []string{
			"INSERT INTO t SELECT value, value % 7, value FROM generate_series(101, 300)", "DELETE FROM t WHERE id % 3 = 0",
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, c.schema)
			before := r.dump()
			b := r.lent(c.work...)
			if r.dump() == before {
				t.Fatal("the work changed nothing")
			}
			r.check(b.Rollback())
			if got := r.dump(); got != before {
				t.Fatalf("the rows are\n%s\nand should be\n%s", got, before)
			}
			if c.name != "row that breaks a check" {
				r.expectIntact(before)
			}
			r.check(r.lent(c.work...).Commit()) // nothing of the first try is in the way
		})
	}
}

func TestAutoincrementKeepsItsGap(t *testing.T) {
	r := newRig(t, "CREATE TABLE t (k INTEGER PRIMARY KEY AUTOINCREMENT)")
	r.check(r.lent("INSERT INTO t DEFAULT VALUES").Rollback())
	r.check(r.lent("INSERT INTO t DEFAULT VALUES").Commit())
	r.expect("SELECT k FROM t", "[[2]]")
}

// No SQL does this, and applications cannot reach the connection. SQLite reports it as a DELETE.
func TestIncrementalBlobWriteIsUndone(t *testing.T) {
	r := newRig(t, "CREATE TABLE t (v); INSERT INTO t VALUES (x'010203')")
	before := r.dump()
	b := r.work("UPDATE t SET v = v WHERE false")
	blob, err := r.file.work.OpenBlob("main", "t", "v", 1, true)
	r.check(err)
	_, err = blob.Write([]byte{9})
	r.check(errors.Join(err, blob.Close()))
	r.prepare(b)
	if r.dump() == before {
		t.Fatal("the write changed nothing")
	}
	r.check(b.Rollback())
	r.expectIntact(before)
}

func TestBrokenDeferredKeyIsANoVote(t *testing.T) {
	r := newRig(t, pairs+"; CREATE TABLE child (k REFERENCES t DEFERRABLE INITIALLY DEFERRED)")
	before := r.dump()
	b := r.work("INSERT INTO child VALUES (9)")
	if _, err := b.Prepare(t.Context(), false); !errors.Is(err, sqlite3.CONSTRAINT_FOREIGNKEY) {
		t.Fatalf("prepare: %v", err)
	}
	r.check(b.Rollback())
	r.expectIntact(before)
}

func TestNothingCommitsAfterSQLiteHasRolledBack(t *testing.T) {
	r := newRig(t, pairs)
	before := r.dump()
	b := r.work("DELETE FROM t WHERE k = 1")
	_, err := r.try(b, "INSERT OR ROLLBACK INTO t VALUES (2, 'twice')")
	if !errors.Is(err, ErrLost) || !errors.Is(err, sqlite3.CONSTRAINT) {
		t.Fatalf("the statement: %v", err)
	}
	if _, err := r.try(b, "DELETE FROM t"); !errors.Is(err, ErrLost) {
		t.Fatalf("the next statement: %v", err)
	}
	if _, err := b.Prepare(t.Context(), false); !errors.Is(err, ErrLost) {
		t.Fatalf("prepare: %v", err)
	}
	r.check(b.Rollback())
	r.expectIntact(before)
}

func TestWhatCannotBeUndoneIsRefusedByName(t *testing.T) {
	r := newRig(t, pairs+`; CREATE INDEX i ON t (v); CREATE VIEW w AS SELECT 1;
		CREATE TABLE s (k INTEGER PRIMARY KEY AUTOINCREMENT); CREATE VIRTUAL TABLE f USING fts5(v); ANALYZE`)
	before := r.dump()
	b := r.work("UPDATE t SET v = 0")
	for query, name := range map[string]string{
		"CREATE TABLE n (v)":                                          "CREATE TABLE",
		"CREATE INDEX j ON t (v)":                                     "CREATE INDEX",
		"CREATE VIEW n AS SELECT 1":                                   "CREATE VIEW",
		"CREATE VIRTUAL TABLE n USING fts5(v)":                        "CREATE VIRTUAL TABLE",
		"CREATE TRIGGER n AFTER INSERT ON t BEGIN SELECT 1; END":      "CREATE TRIGGER",
		"CREATE TEMP TRIGGER n AFTER INSERT ON t BEGIN SELECT 1; END": "CREATE TEMP TRIGGER",
		"CREATE TEMP TABLE n (v)":                                     "CREATE TEMP TABLE",
		"CREATE TABLE temp.n (v)":                                     "CREATE TABLE",
		"DROP TABLE t":                                                "DROP TABLE",
		"DROP TABLE f":                                                "DROP TABLE",
		"DROP INDEX i":                                                "DROP INDEX",
		"DROP VIEW w":                                                 "DROP VIEW",
		"ALTER TABLE t ADD COLUMN n":                                  "ALTER TABLE",
		"ALTER TABLE t RENAME TO n":                                   "ALTER TABLE",
		"PRAGMA user_version = 3":                                     "PRAGMA user_version",
		"PRAGMA Writable_Schema = ON":                                 "PRAGMA writable_schema",
		"PRAGMA optimize":                                             "PRAGMA optimize",
		"ANALYZE t":                                                   "ANALYZE",
		"REINDEX t":                                                   "REINDEX",
		"ATTACH ':memory:' AS other":                                  "ATTACH",
		"COMMIT":                                                      "COMMIT",
		"END":                                                         "COMMIT",
		"ROLLBACK":                                                    "ROLLBACK",
		"SELECT 1; /* and */ COMMIT":                                  "COMMIT",
		"BEGIN":                                                       "BEGIN",
		"DELETE FROM OPTCOMMIT_RECORDS":                               recordsTable,
		"UPDATE optcommit_store SET label = ''":                       storeTable,
		"DELETE FROM sqlite_sequence":                                 "sqlite_sequence",
		"DELETE FROM sqlite_stat1":                                    "sqlite_stat1",
	} {
		if _, err := r.try(b, query); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %v, want a refusal of %s", query, err, name)
		}
	}
	// SQLite refuses these by itself.
	for query, name := range map[string]string{
		"VACUUM": "VACUUM", "DELETE FROM sqlite_schema": "sqlite_master", "DELETE FROM f_data": "f_data",
	} {
		if _, err := r.try(b, query); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %v, want a refusal of %s", query, err, name)
		}
	}
	for _, query := range []string{
		"PRAGMA user_version", "PRAGMA table_info(t)", "SELECT * FROM pragma_index_list('t')",
		"WITH RECURSIVE n (i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 3) SELECT * FROM n, json_each('[1]')",
	} {
		if _, err := r.try(b, query); err != nil {
			t.Errorf("%s: %v", query, err)
		}
	}
	r.prepare(b)
	r.check(b.Rollback())
	r.expectIntact(before)
}

func TestTableThatHidesItsRowidIsRefused(t *testing.T) {
	r := newRig(t, "CREATE TABLE t (rowid, _rowid_, oid)")
	if _, err := r.try(r.begin(), "INSERT INTO t VALUES (1, 2, 3)"); !errors.Is(err, ErrRefused) {
		t.Fatal(err)
	}
}

func TestLimits(t *testing.T) {
	t.Parallel()
	r := newRig(t, "CREATE TABLE t (v); INSERT INTO t SELECT zeroblob(1 << 20) FROM generate_series(1, 17)")
	b := r.work("DELETE FROM t")
	_, err := r.try(b, "SELECT zeroblob(1 << 20) FROM generate_series(1, 65)")
	if err == nil || !strings.Contains(err.Error(), "MaxResultSize") {
		t.Fatalf("a large result: %v", err)
	}
	if _, err := b.Prepare(t.Context(), false); !errors.Is(err, errTooLarge) {
		t.Fatalf("a large branch: %v", err)
	}
	r.check(b.Rollback())
	b = r.work("!SELECT randomblob(900000000)") // more than a connection's memory
	r.check(b.Rollback())
	r.check(r.lent("DELETE FROM t WHERE rowid = 1").Commit())
	r.expect("SELECT count(*) FROM t", "[[16]]")
}

func FuzzRecord(f *testing.F) {
	f.Add(record{[]byte("sum"), []image{{"t", []any{int64(-1)}, []any{nil, 2.5, "x", []byte{}}}}}.encode()[:20])
	f.Fuzz(func(t *testing.T, body []byte) {
		r, err := decodeRecord(seal(body))
		if err != nil {
			return
		}
		if again, err := decodeRecord(r.encode()); err != nil || string(again.encode()) != string(r.encode()) {
			t.Fatalf("%q does not survive a round trip: %v", body, err)
		}
	})
}
