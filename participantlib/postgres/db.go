package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// DBOptions adjust [Store.DB]. The zero value is ready to use.
type DBOptions struct {
	// Strict refuses a statement that may write or lock if it belongs to no transaction.
	// Otherwise a statement whose context was forgotten commits alone.
	Strict bool
}

// DB returns a handle for code that uses database/sql, such as an ORM. A statement whose
// context carries a transaction runs in that transaction's branch, which it joins. Any other
// runs on the pool that was given to [Open]. In a transaction, BeginTx sets a savepoint, and
// the statements of that [sql.Tx] run in the branch even if they come with no context.
//
// A statement that fails returns the driver's own error. It aborts the transaction,
// unless it ran in a [sql.Tx] that is then rolled back.
//
// The handle holds no connections. Set limits on the pool: after SetMaxOpenConns on the
// handle, its statements are refused. Close it before the store.
func (s *Store) DB(o DBOptions) *sql.DB {
	pool := stdlib.OpenDBFromPool(s.db.pool)
	return sqldriver.Open(sqldriver.Config{
		Pool: pool, Strict: o.Strict, Writes: sqlstore.Postgres.Writes, Join: s.joinForDriver, Close: pool.Close,
	})
}

var isolationLevels = map[sql.IsolationLevel]pgx.TxIsoLevel{
	sql.LevelDefault: "", sql.LevelReadUncommitted: pgx.ReadUncommitted, sql.LevelReadCommitted: pgx.ReadCommitted,
	sql.LevelRepeatableRead: pgx.RepeatableRead, sql.LevelSnapshot: pgx.RepeatableRead,
	sql.LevelSerializable: pgx.Serializable,
}

func (s *Store) joinForDriver(
	ctx context.Context, tx *participantlib.Tx, level sql.IsolationLevel,
) (sqldriver.Branch, error) {
	isolation, ok := isolationLevels[level]
	if !ok {
		return nil, fmt.Errorf("PostgreSQL has no isolation level %q", level)
	}
	b, err := s.JoinWith(ctx, tx, pgx.TxOptions{IsoLevel: isolation})
	if err != nil {
		return nil, err
	}
	return sqlstore.DriverBranch[*session]{
		Work: b.work, Dialect: sqlstore.Postgres, ExecOn: (*session).execForDriver, QueryOn: (*session).queryForDriver,
	}, nil
}

func (s *session) execForDriver(ctx context.Context, text sqlstore.Text, args []any) (driver.Result, error) {
	tag, err := s.exec(ctx, text, positional(args))
	return driver.RowsAffected(tag.RowsAffected()), err
}

func (s *session) queryForDriver(ctx context.Context, text sqlstore.Text, args []any) (sqldriver.Cursor, error) {
	// A batch cannot ask for the formats that pgx's driver needs, so the query cannot travel with
	// BEGIN. An empty one takes its place, since that way of beginning is cached, and costs less.
	carried, err := s.enterWith(ctx, sqlstore.Text{SQL: "SELECT WHERE $1::bool", Script: text.Script}, []any{false})
	if carried != nil {
		err = carried.Close()
	}
	if err != nil {
		return nil, err
	}
	values := make([]driver.NamedValue, len(args))
	for i, arg := range positional(args) {
		values[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	rows, err := s.conn.std.QueryContext(ctx, text.SQL, values)
	if errors.Is(err, driver.ErrBadConn) && ctx.Err() != nil {
		err = ctx.Err()
	}
	return sqldriver.FromDriver(rows, err)
}

// positional drops the names of arguments, as pgx's own driver does.
func positional(args []any) []any {
	for i, arg := range args {
		if named, ok := arg.(sql.NamedArg); ok {
			args[i] = named.Value
		}
	}
	return args
}

// lease is a connection of the application's pool. It is taken through pgx's driver for
// database/sql, so that a query can return exactly the values which that driver would.
type lease struct{ std *stdlib.Conn }

func (db *database) acquire(ctx context.Context) (*lease, error) {
	conn, err := stdlib.GetPoolConnector(db.pool).Connect(ctx)
	if err != nil {
		return nil, err
	}
	return &lease{conn.(*stdlib.Conn)}, nil
}

func (l *lease) Conn() *pgx.Conn { return l.std.Conn() }
func (l *lease) Release()        { _ = l.std.Close() }
