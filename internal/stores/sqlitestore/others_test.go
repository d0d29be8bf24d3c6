package sqlitestore

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"
)

func TestOtherWriterStopsTheStoreBeforeAnUndoCanHarm(t *testing.T) {
	t.Parallel()
	const schema = `CREATE TABLE t (u UNIQUE, v); INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c');
		CREATE TABLE heap (v); INSERT INTO heap VALUES (1), (2), (3), (4); DELETE FROM heap WHERE v = 1`
	for name, c := range map[string]struct{ branch, other string }{
		"updates the same row":       {"UPDATE t SET v = 'x' WHERE u = 1", "UPDATE t SET v = 'y' WHERE u = 1"},
		"takes a freed unique value": {"DELETE FROM t WHERE u = 1", "INSERT INTO t VALUES (1, 'y')"},
		"drops a column":             {"DELETE FROM t WHERE u = 1", "ALTER TABLE t DROP COLUMN v"},
		"drops the table":            {"DELETE FROM t WHERE u = 1", "DROP TABLE t"},
		"runs VACUUM":                {"UPDATE heap SET v = 9 WHERE v = 2", "VACUUM"},
	} {
		for _, when := range []string{"open", "closed"} {
			t.Run(name+" while the store is "+when, func(t *testing.T) {
				t.Parallel()
				r := newRig(t, schema)
				b := r.lent(c.branch)
				abort := b.Rollback
				if when == "closed" {
					r.shut()
				}
				r.stranger(func(other *conn) { r.check(other.Exec(c.other)) })
				if when == "closed" {
					r.openAt(r.path)
					abort = func() error { return r.Resolve(b.id, false) }
				}
				before := r.dump()
				if err := abort(); !errors.Is(err, ErrOtherWriter) || !errors.Is(r.Err(), ErrOtherWriter) {
					t.Fatalf("the abort: %v; the store: %v", err, r.Err())
				}
				if r.dump() != before {
					t.Fatal("the store changed rows all the same")
				}
			})
		}
	}
}

func TestOtherWriterStopsTheNextBranch(t *testing.T) {
	r := newRig(t, pairs)
	r.stranger(func(other *conn) { r.check(other.Exec("DELETE FROM t")) })
	if _, err := r.try(r.begin(), "SELECT 1"); !errors.Is(err, ErrOtherWriter) {
		t.Fatal(err)
	}
	<-r.Done()
	r.shut()
	r.openAt(r.path)
	r.check(r.lent("INSERT INTO t VALUES (1, 1)").Commit())
}

// SQLite does not tell this from a write. docs/sqlite.md warns of it.
func TestOtherProgramThatTruncatesTheLogCountsAsAWriter(t *testing.T) {
	r := newRig(t, pairs)
	r.stranger(func(other *conn) { r.check(other.Exec("PRAGMA wal_checkpoint(TRUNCATE)")) })
	if _, err := r.try(r.begin(), "SELECT 1"); !errors.Is(err, ErrOtherWriter) {
		t.Fatal(err)
	}
}

// A child row of a lent parent touches none of the rows that the record has a digest of.
func TestOtherWriterOfOtherRowsStopsAnUndoToo(t *testing.T) {
	r := newRig(t, pairs+"; CREATE TABLE child (k REFERENCES t)")
	b := r.lent("INSERT INTO t VALUES (4, 'd')")
	r.stranger(func(other *conn) { r.check(other.Exec("INSERT INTO child VALUES (4)")) })
	if err := b.Rollback(); !errors.Is(err, ErrOtherWriter) {
		t.Fatal(err)
	}
}

func TestUndoGoesAheadOnceTheRowIsPutBack(t *testing.T) {
	r := newRig(t, pairs)
	b := r.lent("UPDATE t SET v = 'x' WHERE k = 1")
	r.shut()
	r.stranger(func(other *conn) { r.check(other.Exec("UPDATE t SET v = 'y'")) })
	r.openAt(r.path)
	if err := r.Resolve(b.id, false); err == nil || !strings.Contains(err.Error(), "row 1 of "+recordsTable) {
		t.Fatal(err)
	}
	r.shut()
	r.stranger(func(other *conn) { r.check(other.Exec("UPDATE t SET v = 'x' WHERE k = 1")) })
	r.openAt(r.path)
	r.check(r.Resolve(b.id, false))
	r.expect("SELECT v FROM t", "[[a] [y] [y]]")
}

func TestOtherReadersAndBackupsDoNotDisturb(t *testing.T) {
	r := newRig(t, pairs)
	before := r.dump()
	b := r.lent("DELETE FROM t")
	r.stranger(func(other *conn) {
		r.check(other.Backup("main", filepath.Join(t.TempDir(), "copy")))
		r.check(other.do("VACUUM INTO ?", filepath.Join(t.TempDir(), "copy")))
		r.check(other.Exec("PRAGMA wal_checkpoint"))
		if n, err := other.number("SELECT count(*) FROM t"); n != 0 || err != nil {
			t.Errorf("another reader should see the prepared branch's work: %d rows, %v", n, err)
		}
	})
	r.check(b.Rollback())
	r.expectIntact(before)
}

func TestUndoIsTriedAgainAfterAFullDisk(t *testing.T) {
	r := newRig(t, pairs)
	before := r.dump()
	b, next := r.lent("DELETE FROM t"), r.work("INSERT INTO t VALUES (7, 7)")
	r.disk.SetFull(true)
	if _, err := next.Prepare(t.Context(), false); !errors.Is(err, sqlite3.FULL) {
		t.Fatalf("prepare: %v", err)
	}
	r.check(next.Rollback())
	if err := b.Rollback(); !errors.Is(err, sqlite3.FULL) || r.Err() != nil {
		t.Fatalf("rollback: %v; the store: %v", err, r.Err())
	}
	r.disk.SetFull(false)
	r.check(b.Rollback())
	r.expectIntact(before)
}

func TestExistingFileIsAdoptedAndStaysOrdinary(t *testing.T) {
	path := filepath.Join(t.TempDir(), "old.db")
	old, err := sqlite3.Open(path)
	r := newRig(t, "")
	r.check(err)
	r.check(errors.Join(old.Exec(pairs+"; PRAGMA user_version = 7"), old.Close()))
	r.shut()
	r.openAt(path)
	r.check(r.lent("DELETE FROM t WHERE k = 1").Commit())
	r.shut()
	r.stranger(func(c *conn) {
		n, err := c.number("SELECT sum(k) * 10 + user_version FROM t, pragma_user_version")
		left, _ := c.number("SELECT count(*) FROM " + recordsTable)
		if r.check(errors.Join(err, c.Exec("DELETE FROM t"))); n != 57 || left != 0 || !IsFile(path) {
			t.Errorf("the sum and version are %d, and %d records are left", n, left)
		}
	})
}

func TestOpenRefuses(t *testing.T) {
	r := newRig(t, pairs)
	refused := func(path, want string) {
		t.Helper()
		s, err := Open(t.Context(), path, Options{})
		if err == nil {
			_ = s.Close()
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	link, text := filepath.Join(t.TempDir(), "link"), filepath.Join(t.TempDir(), "text")
	r.check(errors.Join(os.Symlink(r.path, link), os.WriteFile(text, []byte(strings.Repeat("words ", 99)), 0o600)))
	refused(r.path, "another store has the file open")
	refused(link, "another store has the file open")
	refused(text, "not a database")
	refused(":memory:", "path of a file")

	r.lent("DELETE FROM t")
	r.shut()
	r.stranger(func(c *conn) { r.check(c.Exec("UPDATE optcommit_records SET undo = substr(undo, 2)")) })
	refused(r.path, "damaged")
	r.stranger(func(c *conn) { r.check(c.Exec("UPDATE optcommit_store SET format = 2")) })
	refused(r.path, "newer format")
}
