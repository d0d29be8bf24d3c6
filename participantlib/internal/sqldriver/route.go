package sqldriver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/optcommit/optcommit/participantlib"
)

var (
	errStrict = errors.New("the DB is strict, and this statement may write or lock, but its context has no transaction: " +
		"pass on the context that Run or the middleware gave")
	errLocalTx = errors.New("the statement's context has a transaction, but its sql.Tx was begun outside one: " +
		"give that context to BeginTx")
	errOtherTx   = errors.New("the statement's context has another transaction than the one in which its sql.Tx was begun")
	errNoContext = errors.New("the driver needs a context")
)

// route implements [driver.Conn]. database/sql never overlaps its calls.
type route struct {
	*connector
	borrowed *sql.Conn // from the first statement outside a transaction, until the route is closed
	// While database/sql has a transaction on the route, one of these is set.
	local  *sql.Tx // on borrowed
	nested *nested
}

// querier is a [sql.Conn] or a [sql.Tx].
type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// transaction returns the one that a statement belongs to, or nil. A sql.Tx stays
// where it was begun, since its statements often come with no context.
func (r *route) transaction(ctx context.Context) *participantlib.Tx {
	if r.nested != nil {
		return r.nested.tx
	}
	tx, _ := participantlib.FromContext(ctx)
	return tx
}

func (r *route) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	tx := r.transaction(ctx)
	if tx == nil {
		q, err := r.outside(ctx, query)
		if err != nil {
			return nil, err
		}
		return q.ExecContext(ctx, query, Args(args)...)
	}
	var result driver.Result
	err := r.inside(ctx, tx, statement{query, r.config.Writes, true}, func(b Branch) (err error) {
		result, err = b.Exec(ctx, query, Args(args))
		return err
	})
	return result, err
}

func (r *route) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	tx := r.transaction(ctx)
	if tx == nil {
		q, err := r.outside(ctx, query)
		if err != nil {
			return nil, err
		}
		cursor, err := FromSQL(q.QueryContext(ctx, query, Args(args)...))
		if err != nil {
			return nil, err
		}
		return Rows(cursor), nil
	}
	var result *rows
	err := r.inside(ctx, tx, statement{query, r.config.Writes, false}, func(b Branch) error {
		cursor, err := b.Query(ctx, query, Args(args))
		if err == nil {
			result = newRows(cursor)
			result.read(readAhead)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

// outside returns where to run a statement that belongs to no transaction.
func (r *route) outside(ctx context.Context, query string) (querier, error) {
	switch {
	case r.config.Strict && r.config.Writes(query):
		return nil, errStrict
	case r.local != nil:
		return r.local, nil
	}
	return r.borrow(ctx)
}

func (r *route) borrow(ctx context.Context) (_ *sql.Conn, err error) {
	if r.borrowed == nil {
		if err = r.checkUnlimited(); err == nil {
			r.borrowed, err = r.config.Pool.Conn(ctx)
		}
	}
	return r.borrowed, err
}

// inside runs a statement in tx's branch. If it refuses one, the transaction aborts,
// so that it cannot commit without the statement.
func (r *route) inside(ctx context.Context, tx *participantlib.Tx, st statement, send func(Branch) error) error {
	return r.inTurn(ctx, tx, sql.LevelDefault, func(b Branch) error {
		if given, ok := participantlib.FromContext(ctx); ok && given != tx {
			return b.Fail(errOtherTx)
		}
		if err := b.State().admit(r.nested, st); err != nil {
			return b.Fail(err)
		}
		err := send(b)
		if b.State().undoesOthers(r.nested, st.query) { // a direct write may have come in between
			return b.Fail(errShared)
		}
		return err
	})
}

// inTurn joins tx, and calls use once no other statement of the driver's is being sent there.
func (r *route) inTurn(
	ctx context.Context, tx *participantlib.Tx, level sql.IsolationLevel, use func(Branch) error,
) error {
	b, err := r.config.Join(ctx, tx, level)
	if err != nil {
		return final(err)
	}
	if r.local != nil {
		return final(b.Fail(errLocalTx))
	}
	if err := r.checkUnlimited(); err != nil {
		return final(b.Fail(err))
	}
	turn := b.State().turn()
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
		return final(use(b))
	case <-ctx.Done():
		return final(b.Fail(ctx.Err()))
	}
}

func (r *route) BeginTx(ctx context.Context, o driver.TxOptions) (driver.Tx, error) {
	options := sql.TxOptions{Isolation: sql.IsolationLevel(o.Isolation), ReadOnly: o.ReadOnly}
	if r.local != nil || r.nested != nil {
		return nil, errors.New("the sql.Conn has a transaction open already")
	}
	if tx := r.transaction(ctx); tx != nil {
		return r.beginNested(ctx, tx, options)
	}
	conn, err := r.borrow(ctx)
	if err != nil {
		return nil, err
	}
	if r.local, err = conn.BeginTx(ctx, &options); err != nil {
		return nil, err
	}
	return localTx{r}, nil
}

type localTx struct{ route *route }

func (t localTx) Commit() error   { return t.end().Commit() }
func (t localTx) Rollback() error { return t.end().Rollback() }

func (t localTx) end() (tx *sql.Tx) {
	tx, t.route.local = t.route.local, nil
	return tx
}

// Ping asks the branch if there is one, since that may hold the pool's last connection.
func (r *route) Ping(ctx context.Context) error {
	if r.transaction(ctx) != nil {
		rows, err := r.QueryContext(ctx, "SELECT 1", nil)
		if err != nil {
			return err
		}
		return rows.Close()
	}
	conn, err := r.borrow(ctx)
	if err != nil {
		return err
	}
	return conn.PingContext(ctx)
}

// IsValid has database/sql close each route that comes back. It locks a route to read an earlier
// [sql.Result] or to close a [sql.Stmt], and a next user would hold that lock while it waits
// for a row or a connection, perhaps one that the first user's branch has.
func (r *route) IsValid() bool { return false }

func (r *route) Close() error {
	if r.borrowed != nil {
		_ = r.borrowed.Close() // It fails only if the pool has closed it already.
		r.borrowed = nil
	}
	return nil
}

func (r *route) ResetSession(context.Context) error { return nil }
func (r *route) Begin() (driver.Tx, error)          { return nil, errNoContext }

// CheckNamedValue leaves arguments as they are, for the real driver to convert.
func (r *route) CheckNamedValue(*driver.NamedValue) error { return nil }

// Prepare keeps only the text. Each run of the statement is routed by its own context.
func (r *route) Prepare(query string) (driver.Stmt, error) { return Stmt(r, query), nil }

// Args returns a statement's arguments as the application gave them.
func Args(named []driver.NamedValue) []any {
	args := make([]any, len(named))
	for i, arg := range named {
		if args[i] = arg.Value; arg.Name != "" {
			args[i] = sql.Named(arg.Name, arg.Value)
		}
	}
	return args
}
