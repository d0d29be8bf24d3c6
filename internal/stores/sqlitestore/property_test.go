package sqlitestore

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"testing"

	"github.com/ncruces/go-sqlite3"
)

var (
	seeds     = flag.Int("seeds", 3, "how many seeds TestChainsOfRandomSQLAreUndone tries")
	firstSeed = flag.Uint64("seed", 1, "its first seed")
)

const randomSchema = `
	CREATE TABLE heap (a, b);
	CREATE TABLE parent (k INTEGER PRIMARY KEY, u UNIQUE ON CONFLICT REPLACE, twice AS (k * 2), v);
	CREATE TABLE child (k TEXT PRIMARY KEY, p REFERENCES parent ON DELETE CASCADE ON UPDATE SET NULL);
	CREATE TABLE keyed (g AS (typeof(v)), v, b COLLATE NOCASE, a NUMERIC, PRIMARY KEY (a DESC, b)) WITHOUT ROWID;
	CREATE TABLE reals (k REAL PRIMARY KEY, v TEXT UNIQUE) WITHOUT ROWID;
	CREATE VIRTUAL TABLE words USING fts5(text);
	CREATE VIRTUAL TABLE boxes USING rtree(id, low, high);
	CREATE TRIGGER audit AFTER UPDATE ON parent BEGIN INSERT INTO heap VALUES (old.v, new.v); END;
	CREATE TRIGGER indexed AFTER DELETE ON child BEGIN INSERT INTO words VALUES (old.k); END`

// In these, N stands for a small number, V for a value of any type, and HOW for a conflict clause.
var randomStatements = []string{
	"INSERT INTO heap VALUES (V, V), (V, V)", "UPDATE HOW heap SET rowid = N, a = V WHERE rowid % 5 = N",
	"DELETE FROM heap WHERE rowid % 4 = N % 4", "DELETE FROM heap", "INSERT INTO heap SELECT u, v FROM parent",
	"INSERT HOW INTO parent VALUES (N, V, V), (N, V, V)", "UPDATE HOW parent SET u = V WHERE k > N",
	"UPDATE HOW parent SET k = N WHERE k = N", "DELETE FROM parent WHERE k = N RETURNING *",
	"INSERT INTO parent VALUES (N, V, V) ON CONFLICT DO UPDATE SET v = V",
	"INSERT HOW INTO child SELECT V, k FROM parent WHERE k >= N", "UPDATE HOW child SET k = V WHERE p = N",
	"INSERT HOW INTO keyed VALUES (V, V, V), (V, V, V)", "UPDATE HOW keyed SET a = V WHERE b = V",
	"UPDATE HOW keyed SET b = upper(b), v = V", "DELETE FROM keyed WHERE a < V",
	"INSERT HOW INTO reals VALUES (V, V), (V, V)", "UPDATE HOW reals SET k = k + 1 WHERE k > N",
	"INSERT INTO words VALUES ('word' || N || ' ' || N)", "DELETE FROM words WHERE words MATCH 'word' || N",
	"UPDATE words SET text = 'other ' || N WHERE rowid = N", "INSERT INTO words (words) VALUES ('optimize')",
	"REPLACE INTO boxes SELECT value * N, value, value + N FROM generate_series(1, 20)",
	"DELETE FROM boxes WHERE low < N", "SAVEPOINT s", "ROLLBACK TO s", "RELEASE s",
}

var placeholder = regexp.MustCompile(`\b(N|V|HOW)\b`)

func randomStatement(random *rand.Rand) string {
	choices := map[string][]string{
		"N":   {"1", "2", "3", "4", "5", "6"},
		"V":   {"NULL", "1", "2", "2.0", "2.5", "'2'", "'a'", "'A'", "'b'", "''", "x''", "x'00'"},
		"HOW": {"", "OR REPLACE", "OR REPLACE", "OR IGNORE", "OR FAIL"},
	}
	template := randomStatements[random.IntN(len(randomStatements))]
	return placeholder.ReplaceAllStringFunc(template, func(p string) string {
		return choices[p][random.IntN(len(choices[p]))]
	})
}

// Each round builds a chain, perhaps cuts the power, commits the older part and aborts the
// rest, in any order. The rows must then be as they were after the last branch that committed.
func TestChainsOfRandomSQLAreUndone(t *testing.T) {
	t.Parallel()
	for i := range *seeds {
		seed := *firstSeed + uint64(i)
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			r, random := newRig(t, randomSchema), rand.New(rand.NewPCG(seed, 0))
			undone := 0
			for range 25 {
				undone += randomRound(r, random)
			}
			if undone < 10 {
				t.Errorf("only %d branches that changed rows were undone", undone)
			}
			t.Log(undone, "branches that changed rows were undone")
		})
	}
}

func randomRound(r *rig, random *rand.Rand) (undone int) {
	work := func() *Branch {
		b := r.work("DELETE FROM heap WHERE false") // so it has a record
		for range 1 + random.IntN(8) {
			query := randomStatement(random)
			_, err := r.try(b, query)
			noSavepoint := (query == "ROLLBACK TO s" || query == "RELEASE s") && errors.Is(err, sqlite3.ERROR)
			if err != nil && !noSavepoint && !errors.Is(err, sqlite3.CONSTRAINT) {
				r.Fatalf("%s: %v", query, err)
			}
		}
		return b
	}
	states := []string{r.dump()}
	var chain []*Branch
	for range 1 + random.IntN(5) {
		b := work()
		r.prepare(b)
		b.Lend()
		chain, states = append(chain, b), append(states, r.dump())
	}
	kept := random.IntN(len(chain) + 1)
	for i := kept; i < len(chain); i++ {
		if states[i] != states[i+1] {
			undone++
		}
	}
	if random.IntN(2) == 0 {
		chain = append(chain, work()) // and one that is still open
	}
	crashed := random.IntN(8) == 0
	if crashed {
		r.crash()
	}
	for _, i := range random.Perm(len(chain)) {
		switch {
		case crashed:
			r.check(r.Resolve(chain[i].id, i < kept))
		case i < kept:
			r.check(chain[i].Commit())
		default:
			r.check(chain[i].Rollback())
		}
	}
	r.expectIntact(states[kept])
	r.check(r.Flush(r.Context()))
	r.expect("SELECT count(*) FROM "+recordsTable, "[[0]]")
	return undone
}
