package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
)

// The library's own database/sql driver is not used. It registers the name "sqlite3", and a
// program that has another driver of that name would panic at its start.

var errNoContext = errors.New("the driver needs a context")

// runner is a [driver.Conn] that hands statements to a function, and has no transactions.
type runner func(context.Context, sqlitestore.Statement) (*sqlitestore.Result, error)

func (r runner) Close() error                              { return nil }
func (r runner) Begin() (driver.Tx, error)                 { return nil, errNoContext }
func (r runner) Prepare(query string) (driver.Stmt, error) { return sqldriver.Stmt(r, query), nil }

func (r runner) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return resultOf(r(ctx, sqlitestore.Statement{Query: query, Args: sqldriver.Args(args)}))
}

func (r runner) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return rowsOf(r(ctx, sqlitestore.Statement{Query: query, Args: sqldriver.Args(args), WantRows: true}))
}

// front is a [driver.Connector] for a branch: its own, or else that in a statement's context.
type front struct{ work *work }

type workKey struct{}

func (f front) Connect(context.Context) (driver.Conn, error) { return runner(f.run), nil }
func (f front) Open(string) (driver.Conn, error)             { return runner(f.run), nil }
func (f front) Driver() driver.Driver                        { return f }

func (f front) run(ctx context.Context, st sqlitestore.Statement) (*sqlitestore.Result, error) {
	if f.work != nil {
		return f.work.runDirect(ctx, st)
	}
	return ctx.Value(workKey{}).(*work).runDirect(ctx, st)
}

func resultOf(r *sqlitestore.Result, err error) (driver.Result, error) {
	if err != nil {
		return nil, err
	}
	return r, nil
}

func rowsOf(r *sqlitestore.Result, err error) (driver.Rows, error) {
	if err != nil {
		return nil, err
	}
	return rows{r}, nil
}

type rows struct{ result *sqlitestore.Result }

func (r rows) Close() error                            { return nil }
func (r rows) Columns() []string                       { return r.result.Columns }
func (r rows) ColumnTypeDatabaseTypeName(i int) string { return r.result.Types[i] }

func (r rows) Next(dest []driver.Value) error {
	if len(r.result.Rows) == 0 {
		return io.EOF
	}
	for i, value := range r.result.Rows[0] {
		dest[i] = value
	}
	r.result.Rows = r.result.Rows[1:]
	return nil
}
