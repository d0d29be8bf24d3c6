package sqlitestore

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/powercut"
	"github.com/optcommit/optcommit/locks"
)

// rig is a store on a disk that keeps only what was synced. Each new branch is the youngest.
type rig struct {
	*testing.T
	*Store
	disk    *powercut.Disk
	options Options
	session *Session
	begun   int
}

func newRig(t *testing.T, schema string) *rig { return newRigWith(t, Options{}, schema) }

func newRigWith(t *testing.T, o Options, schema string) *rig {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	r := &rig{T: t, options: o}
	r.check(err)
	path := filepath.Join(dir, "an odd?name#100%+.db")
	r.disk = powercut.New(t, path)
	r.openAt(path)
	t.Cleanup(r.shut)
	r.outside(schema)
	return r
}

func (r *rig) openAt(path string) {
	r.Helper()
	s, err := Open(WithVFS(r.Context(), r.disk.Name), path, r.options)
	r.check(err)
	r.Store = s
	r.session, err = s.Connect()
	r.check(err)
}

// shut ignores errors, since the power may be off.
func (r *rig) shut() { _, _ = r.session.Close(), r.Close() }

func (r *rig) crash() {
	r.Helper()
	r.disk.Cut()
	r.shut()
	r.check(r.disk.Restore())
	r.openAt(r.path)
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) begin() *Branch {
	r.Helper()
	r.begun++
	id := fmt.Sprint("b", r.begun)
	b, err := r.Begin(id, locks.Txn{Started: time.Duration(r.begun), ID: id}, nil)
	r.check(err)
	return b
}

func (r *rig) try(b *Branch, query string) (*Result, error) {
	return b.Run(r.Context(), Statement{Query: query, WantRows: true})
}

// work begins a branch with statements. Those that start with "!" must fail.
func (r *rig) work(statements ...string) *Branch {
	r.Helper()
	b := r.begin()
	for _, statement := range statements {
		query, fails := strings.CutPrefix(statement, "!")
		if _, err := r.try(b, query); fails != (err != nil) {
			r.Fatalf("%s: %v", statement, err)
		}
	}
	return b
}

func (r *rig) prepare(b *Branch) Vote {
	r.Helper()
	vote, err := b.Prepare(r.Context(), false)
	r.check(err)
	return vote
}

// lent returns a branch that is prepared, and lends.
func (r *rig) lent(statements ...string) *Branch {
	r.Helper()
	b := r.work(statements...)
	r.prepare(b)
	b.Lend()
	return b
}

// outside returns the rows as text.
func (r *rig) outside(query string) string {
	r.Helper()
	result, err := r.session.Run(r.Context(), Statement{Query: query, WantRows: true})
	r.check(err)
	return fmt.Sprint(result.Rows)
}

func (r *rig) expect(query, want string) {
	r.Helper()
	if got := r.outside(query); got != want {
		r.Fatalf("%s: got %s, want %s", query, got, want)
	}
}

// stranger is a connection that the store knows nothing of, as another process would have.
func (r *rig) stranger(f func(c *conn)) {
	r.Helper()
	c, err := connect(r.file.uri, "")
	r.check(err)
	defer func() { r.check(c.close()) }()
	f(c)
}

// dump returns every row that the file has for the application, with its rowid and exact
// types, confirmed or not. It does not use the catalog, which is under test.
func (r *rig) dump() string {
	r.Helper()
	var text strings.Builder
	c := r.session.conn
	tables, err := c.rows(`SELECT name, wr FROM pragma_table_list WHERE schema = 'main' AND type IN ('table', 'shadow')
		AND name NOT LIKE 'optcommit%' AND name <> 'sqlite_sequence' ORDER BY name`)
	r.check(err)
	for _, t := range tables {
		name, columns := strings.ReplaceAll(t[0].(string), `"`, `""`), "oid, *"
		if t[1] == int64(1) {
			columns = "*"
		}
		r.check(c.each(`SELECT `+columns+` FROM "`+name+`" NOT INDEXED`, nil, func(row []any) {
			fmt.Fprintf(&text, "%s %q\n", name, appendRow(nil, row))
		}))
	}
	return text.String()
}

// expectIntact checks the rows, and has SQLite check the file from a branch, whose
// connection has cached the virtual tables.
func (r *rig) expectIntact(want string) {
	r.Helper()
	if got := r.dump(); got != want {
		r.Fatalf("the rows are\n%s\nand should be\n%s", got, want)
	}
	b := r.begin()
	result, err := r.try(b, "PRAGMA integrity_check")
	r.check(err)
	if got := fmt.Sprint(result.Rows); got != "[[ok]]" {
		r.Fatalf("integrity_check: %s", got)
	}
	r.check(b.Rollback())
}
