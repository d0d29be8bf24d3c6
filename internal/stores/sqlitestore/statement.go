package sqlitestore

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ncruces/go-sqlite3"
)

// Statement is an application's SQL: one statement, or several with semicolons.
type Statement struct {
	Query    string
	Args     []any // as for database/sql
	WantRows bool
}

// Result is all that a [Statement] gave. Rows are read at once, so that no caller can keep
// a connection busy. Of several statements, the last one that has columns gives them.
type Result struct {
	Columns, Types []string
	Rows           [][]any
	LastID         int64
	Changed        int64
}

// LastInsertId implements sql.Result.
func (r *Result) LastInsertId() (int64, error) { return r.LastID, nil }

// RowsAffected implements sql.Result.
func (r *Result) RowsAffected() (int64, error) { return r.Changed, nil }

// under runs f, which compiles or runs an application's SQL, under a rule and until ctx ends.
func (c *conn) under(ctx context.Context, r rule, f func() error) (err error) {
	if c.crash != nil {
		return c.crash
	}
	c.rule, c.refusal = r, nil
	c.SetInterrupt(ctx)
	defer func() {
		c.rule = nil
		c.SetInterrupt(context.Background())
		switch {
		case err == nil:
		case c.refusal != nil:
			err = c.refusal
		case ctx.Err() != nil && (errors.Is(err, sqlite3.INTERRUPT) || errors.Is(err, sqlite3.BUSY)):
			err = ctx.Err()
		}
	}()
	defer c.survive(&err)
	return f()
}

// compile returns the first statement of query, which is nil if there is none, and the
// text after it. The statement is valid until the next call.
func (c *conn) compile(query string) (s *sqlite3.Stmt, rest string, err error) {
	if strings.ContainsRune(query, 0) {
		return nil, "", errors.New("the SQL has a NUL character, at which SQLite would stop reading")
	}
	if s = c.theirs[query]; s != nil {
		return s, "", nil
	}
	if s, rest, err = c.Prepare(query); s == nil {
		return nil, "", err
	}
	if strings.TrimSpace(rest) == "" {
		rest = ""
	}
	key := query
	if rest != "" { // kept only to be closed, under a key that no query has
		key = "\x00"
		_ = c.theirs[key].Close()
	}
	c.theirs.keep(key, s)
	return s, rest, nil
}

// run runs an application's statement. It calls admit before each part of it.
func (c *conn) run(ctx context.Context, r rule, st Statement, admit func(*sqlite3.Stmt) error) (*Result, error) {
	args, err := newArguments(st.Args)
	if err != nil {
		return nil, err
	}
	result := &Result{}
	err = c.under(ctx, r, func() error {
		for query := st.Query; query != ""; {
			s, rest, err := c.compile(query)
			if s == nil {
				return err
			}
			err = c.using(s, func() error {
				if err := args.bind(s, rest == ""); err != nil {
					return err
				} else if err := admit(s); err != nil {
					return err
				}
				return c.step(s, st.WantRows, result)
			})
			if err != nil {
				return err
			}
			query = rest
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

func (c *conn) step(s *sqlite3.Stmt, wantRows bool, result *Result) error {
	var rows [][]any
	before, size := c.TotalChanges(), 0
	for s.Step() {
		if !wantRows {
			continue
		}
		row := readRow(s)
		rows = append(rows, row)
		// A statement with RETURNING has made its changes by now, so it must not fail.
		if size += sizeOf(row); size > MaxResultSize && s.ReadOnly() {
			return fmt.Errorf("the rows are over MaxResultSize (%d bytes): read them in pages", MaxResultSize)
		}
	}
	if err := c.outcome(s); err != nil {
		return err
	}
	if c.TotalChanges() != before {
		result.Changed += c.Changes()
	}
	result.LastID = c.LastInsertRowID()
	if n := s.ColumnCount(); wantRows && n > 0 {
		result.Rows, result.Columns, result.Types = rows, make([]string, n), make([]string, n)
		for i := range n {
			result.Columns[i], result.Types[i] = s.ColumnName(i), strings.ToUpper(s.ColumnDeclType(i))
			convertColumn(rows, i, result.Types[i])
		}
	}
	return nil
}

// convertColumn gives times and booleans their Go types, which SQLite lacks.
func convertColumn(rows [][]any, i int, declared string) {
	switch declared {
	case "DATE", "DATETIME", "TIMESTAMP":
		for _, row := range rows {
			if t, err := sqlite3.TimeFormatAuto.Decode(row[i]); err == nil {
				row[i] = t
			}
		}
	case "BOOLEAN":
		for _, row := range rows {
			if n, ok := row[i].(int64); ok && (n == 0 || n == 1) {
				row[i] = n == 1
			}
		}
	}
}

// sizeOf is about the memory that a row takes.
func sizeOf(row []any) int {
	size := 24 * (len(row) + 1)
	for _, value := range row {
		switch v := value.(type) {
		case string:
			size += len(v)
		case []byte:
			size += len(v)
		}
	}
	return size
}
