package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"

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
	return sqldriver.Open(sqldriver.Config{
		Pool: s.pool, Strict: o.Strict, Writes: sqlstore.MySQL.Writes, Join: s.joinForDriver,
	})
}

func (s *Store) joinForDriver(
	ctx context.Context, tx *participantlib.Tx, level sql.IsolationLevel,
) (sqldriver.Branch, error) {
	b, err := s.JoinWith(ctx, tx, sql.TxOptions{Isolation: level})
	if err != nil {
		return nil, err
	}
	return sqlstore.DriverBranch[*session]{
		Work: b.work, Dialect: sqlstore.MySQL, ExecOn: (*session).exec, QueryOn: (*session).query,
	}, nil
}

func (s *session) exec(ctx context.Context, text sqlstore.Text, args []any) (driver.Result, error) {
	return s.conn.ExecContext(ctx, text.SQL, args...)
}

func (s *session) query(ctx context.Context, text sqlstore.Text, args []any) (sqldriver.Cursor, error) {
	s.querying = true
	rows, err := s.conn.QueryContext(ctx, text.SQL, args...) //nolint:rowserrcheck // The cursor does.
	s.querying = false
	return sqldriver.FromSQL(rows, err)
}
