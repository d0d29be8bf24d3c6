package sqlitestore

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// testdata/format1.db was closed after this schema and these branches, each of which was
// prepared and lent to the next. Their records have every type of value, and every kind of
// key. Such files exist permanently, so never change this one to make a test pass.
const schema1 = `
	CREATE TABLE plain (v);
	CREATE TABLE keyed (a TEXT, b INTEGER, "odd ""name" REAL, twice AS (2 * b),
		PRIMARY KEY (b, a COLLATE NOCASE)) WITHOUT ROWID;
	CREATE TABLE hidden (_rowid_ TEXT UNIQUE);
	INSERT INTO plain VALUES (NULL), (-9223372036854775808), (1.5), ('é'), (x'00ff'), (''), (x'');
	INSERT INTO keyed VALUES ('Key', 1, 0.25), ('other', 2, NULL);
	INSERT INTO hidden VALUES ('one'), ('two')`

var branches1 = [][]string{
	{"UPDATE plain SET v = quote(v)", "UPDATE keyed SET a = 'KEY' WHERE b = 1"},
	{
		"DELETE FROM plain WHERE rowid > 2", "INSERT INTO keyed VALUES ('new', 3, -1)",
		"UPDATE hidden SET rowid = rowid + 5",
	},
	{"DELETE FROM keyed WHERE b < 3", "INSERT INTO plain VALUES (x'01')", "REPLACE INTO hidden VALUES ('one')"},
}

func TestBranchesLeftInFormat1AreFinished(t *testing.T) {
	frozen, err := os.ReadFile("testdata/format1.db")
	if err != nil {
		t.Fatal(err)
	}
	ids := []string{"b1", "b2", "b3"}
	for commits := range len(ids) + 1 {
		t.Run(fmt.Sprint(commits, " commit"), func(t *testing.T) {
			want := newRig(t, schema1)
			for _, statement := range slices.Concat(branches1[:commits]...) {
				want.outside(statement)
			}

			r, path := &rig{T: t, begun: len(ids)}, filepath.Join(t.TempDir(), "db")
			r.check(os.WriteFile(path, frozen, 0o600))
			s, err := Open(t.Context(), path, Options{})
			r.check(err)
			r.Store = s
			r.session, err = s.Connect()
			r.check(err)
			defer r.shut()
			label, err := r.Label(t.Context(), "")
			if err != nil || label != "the label" || !slices.Equal(r.Recovered(), ids) {
				t.Fatalf("the file has the label %q and the branches %q: %v", label, r.Recovered(), err)
			}
			for i, id := range ids {
				r.check(r.Resolve(id, i < commits))
			}
			r.check(r.Flush(t.Context()))
			r.expectIntact(want.dump())
			r.expect("SELECT count(*) FROM optcommit_records", "[[0]]")
		})
	}
}
