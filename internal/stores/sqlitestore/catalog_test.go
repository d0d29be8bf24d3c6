package sqlitestore

import (
	"errors"
	"strings"
	"testing"
)

func TestViewThatIsTooDeepHarmsNoBranch(t *testing.T) {
	r := newRig(t, pairs+"; CREATE VIEW deep AS SELECT k"+strings.Repeat(" + 1", 990)+" FROM t")
	b := r.lent("DELETE FROM t")
	r.crash()
	r.check(r.Resolve(b.id, false))
	r.expect("SELECT count(*) FROM t", "[[3]]")
}

// SQLite allows each of these changes, but could not insert the old row again.
func TestChangeThatCouldNotBeUndoneIsRefused(t *testing.T) {
	for name, c := range map[string]struct{ schema, change string }{
		"a missing collation": {"CREATE INDEX i ON u (a COLLATE theirs)", "UPDATE u SET b = 2"},
		"a column too deep":   {"ALTER TABLE u ADD g AS (b" + strings.Repeat(" + 1", 990) + ")", "DELETE FROM u"},
		"a column that fails": {"ALTER TABLE u ADD g AS (a ->> 'x')", "UPDATE u SET a = '{}'"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, pairs+"; CREATE TABLE u (a, b); INSERT INTO u VALUES ('no JSON', 1)")
			r.shut()
			r.stranger(func(other *conn) {
				r.check(other.CreateCollation("theirs", func(_, _ []byte) int { return 0 }))
				r.check(other.Exec(c.schema))
			})
			r.openAt(r.path)
			lender, b := r.lent("DELETE FROM t"), r.work(c.change)
			if _, err := b.Prepare(t.Context(), false); !errors.Is(err, ErrRefused) {
				t.Errorf("prepare: %v", err)
			}
			r.check(errors.Join(b.Rollback(), lender.Rollback()))
			r.expect("SELECT a, b, (SELECT count(*) FROM t) FROM u", "[[no JSON 1 3]]")
		})
	}
}

// The column compiles, and only one row's data fills the stack.
func TestOldRowThatIsTooDeepHarmsNoOtherBranch(t *testing.T) {
	deep := strings.Repeat("%a", 10000)
	r := newRig(t, pairs+"; CREATE TABLE u (a); INSERT INTO u VALUES ('"+deep+"'), ('b')")
	r.outside("ALTER TABLE u ADD g AS (a LIKE a)")
	lender, b := r.lent("DELETE FROM t"), r.work("DELETE FROM u")
	if _, err := b.Prepare(t.Context(), false); !errors.Is(err, ErrRefused) {
		t.Errorf("prepare: %v", err)
	}
	r.check(errors.Join(b.Rollback(), lender.Rollback()))
	r.check(r.lent("DELETE FROM u WHERE rowid = 2").Commit())
	r.expect("SELECT count(*), (SELECT count(*) FROM t) FROM u", "[[1 3]]")
	r.outside("ALTER TABLE t ADD h AS (k + 1)") // the check's connection has read the schema before
	r.check(r.lent("DELETE FROM t").Rollback())
}

// SQLite does not look for a newer schema when a function is unknown.
func TestCorrectedColumnIsNoLongerRefused(t *testing.T) {
	r := newRig(t, pairs+"; CREATE TABLE u (a); INSERT INTO u VALUES (1); ALTER TABLE t ADD h AS (k + 1)")
	r.shut()
	r.stranger(func(c *conn) {
		r.check(c.Exec(`PRAGMA writable_schema = ON;
			UPDATE sqlite_schema SET sql = 'CREATE TABLE u (a, g AS (missing(a)))' WHERE name = 'u'`))
	})
	r.openAt(r.path)
	r.check(r.lent("DELETE FROM t").Rollback())
	r.outside("DROP TABLE u; CREATE TABLE u (a, g AS (a + 1)); INSERT INTO u VALUES (1)")
	r.check(r.lent("DELETE FROM u").Rollback())
	r.expect("SELECT g FROM u", "[[2]]")
}
