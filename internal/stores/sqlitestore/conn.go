package sqlitestore

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/ext/fts5"
	"github.com/ncruces/go-sqlite3/ext/rtree"
)

const (
	// busyTimeout bounds a wait for SQLite's own locks, which only another process can cause.
	busyTimeout = 2 * time.Second
	// maxCached bounds each of a connection's two sets of compiled statements.
	maxCached = 256
)

// conn is one SQLite connection. It is not safe for concurrent use.
type conn struct {
	*sqlite3.Conn
	// A statement is authorized when it is compiled, so the store's own are kept apart.
	own, theirs statements
	rule        rule  // set only while an application's statement is compiled or run
	refusal     error // why rule last denied something
	altered     bool  // rule has allowed an action that lingers
	filled      bool  // a statement has met a full disk since this was last cleared
	crash       error // why the connection was closed in mid-call; all later calls return it
}

type statements map[string]*sqlite3.Stmt

func (m statements) keep(query string, s *sqlite3.Stmt) {
	if len(m) >= maxCached {
		m.closeAll()
	}
	m[query] = s
}

func (m statements) closeAll() {
	for _, s := range m {
		_ = s.Close() // It can only repeat the error of the last run.
	}
	clear(m)
}

type vfsKey struct{}

// WithVFS returns a context that makes the stores opened with it reach their files through
// a registered SQLite VFS, with which a test can stage power cuts and faults.
func WithVFS(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, vfsKey{}, name)
}

// address returns the URI of the file at an absolute path. Its log gets the same permissions.
func address(ctx context.Context, path string) string {
	query := url.Values{"modeof": {path}}
	if name, ok := ctx.Value(vfsKey{}).(string); ok {
		query.Set("vfs", name)
	}
	u := url.URL{
		Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: strings.ReplaceAll(query.Encode(), "+", "%20"), // SQLite takes a plus sign literally
	}
	return u.String()
}

func connect(uri, pragmas string) (*conn, error) {
	inner, err := sqlite3.OpenFlags(uri, sqlite3.OPEN_READWRITE|sqlite3.OPEN_URI)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: inner, own: statements{}, theirs: statements{}}
	err = errors.Join(
		c.BusyTimeout(busyTimeout), c.SetAuthorizer(c.authorize), fts5.Register(inner), rtree.Register(inner))
	if err == nil {
		err = c.Exec("PRAGMA fullfsync = ON; PRAGMA checkpoint_fullfsync = ON;" + pragmas)
	}
	if err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

func (c *conn) close() error {
	if c == nil || c.crash != nil {
		return nil //nolint:nilerr // A crash has closed it already.
	}
	c.own.closeAll()
	c.theirs.closeAll()
	return c.Close()
}

// each runs one of the store's own statements, and gives f each row. f must not use c.
func (c *conn) each(query string, args []any, f func(row []any)) (err error) {
	if c.crash != nil {
		return c.crash
	}
	defer c.survive(&err)
	s := c.own[query]
	if s == nil {
		if s, _, err = c.Prepare(query); err != nil {
			return err
		}
		c.own.keep(query, s)
	}
	return c.using(s, func() error {
		for i, arg := range args {
			if err := bind(s, i+1, arg); err != nil {
				return err
			}
		}
		for s.Step() {
			if f != nil {
				f(readRow(s))
			}
		}
		return c.outcome(s)
	})
}

// outcome returns the error of a statement's last step.
func (c *conn) outcome(s *sqlite3.Stmt) error {
	c.filled = c.filled || errors.Is(s.Err(), sqlite3.FULL)
	return s.Err()
}

func (c *conn) do(query string, args ...any) error { return c.each(query, args, nil) }

// rows returns all that one of the store's own queries finds.
func (c *conn) rows(query string, args ...any) (rows [][]any, err error) {
	err = c.each(query, args, func(row []any) { rows = append(rows, row) })
	return rows, err
}

// number returns the integer that a query finds, or 0.
func (c *conn) number(query string) (n int64, err error) {
	err = c.each(query, nil, func(row []any) { n, _ = row[0].(int64) })
	return n, err
}

// rollback ends the connection's transaction, if SQLite has not done so by itself.
func (c *conn) rollback() error {
	if c.GetAutocommit() {
		return nil
	}
	return c.do("ROLLBACK")
}

// GetAutocommit reports whether the connection is in no transaction.
func (c *conn) GetAutocommit() bool { return c.crash != nil || c.Conn.GetAutocommit() }

// using resets s after f. A cached statement must not keep its arguments in SQLite's memory.
func (c *conn) using(s *sqlite3.Stmt, f func() error) (err error) {
	defer func() {
		if c.crash == nil {
			defer func() { _ = s.ClearBindings() }()
			_ = s.Reset() // It repeats the error of Step, or its panic.
		}
	}()
	defer c.survive(&err)
	return f()
}

// survive is catch for a call from outside SQLite. SQLite's stack has 64 KiB, and an overflow is
// a runtime error that leaves it in mid-call. Only Close is safe then: it ends the transaction.
func (c *conn) survive(err *error) {
	p := recover()
	if _, fatal := p.(runtime.Error); !fatal {
		report(p, err)
		return
	}
	if c.Close() != nil { // SQLite is sound, and has statements open: the fault is not its own
		panic(p)
	}
	c.crash = fmt.Errorf("SQLite has lost its connection, most likely to an expression or pattern "+
		"that is too deep for its stack: %v", p)
	*err = c.crash
}

// catch turns the panic by which the library reports a lack of memory into an error.
func catch(err *error) { report(recover(), err) }

func report(recovered any, err *error) {
	switch p := recovered.(type) {
	case nil:
	case runtime.Error:
		panic(p)
	default:
		*err = fmt.Errorf("%v", p)
	}
}

func bind(s *sqlite3.Stmt, i int, value any) error {
	switch v := value.(type) {
	case nil:
		return s.BindNull(i)
	case int64:
		return s.BindInt64(i, v)
	case float64:
		return s.BindFloat(i, v)
	case bool:
		return s.BindBool(i, v)
	case string:
		return s.BindText(i, v)
	case []byte:
		return s.BindBlob(i, v)
	case time.Time:
		return s.BindTime(i, v, sqlite3.TimeFormatDefault)
	}
	return fmt.Errorf("SQLite cannot store a %T", value)
}

func readRow(s *sqlite3.Stmt) []any {
	row := make([]any, s.ColumnCount())
	for i := range row {
		row[i] = readValue(s.ColumnValue(i))
	}
	return row
}

// readValue returns nil, an int64, a float64, a string or a []byte that is not nil.
func readValue(v sqlite3.Value) any {
	switch v.Type() {
	case sqlite3.INTEGER:
		return v.Int64()
	case sqlite3.FLOAT:
		return v.Float()
	case sqlite3.TEXT:
		return v.Text()
	case sqlite3.BLOB:
		return v.Blob([]byte{})
	default:
		return nil
	}
}
