package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
)

// DBOptions adjust [Store.DB]. The zero value is ready to use.
type DBOptions struct {
	// Strict refuses a write whose context has no transaction. Such a write would commit by
	// itself, or wait for the lock that its own transaction holds.
	Strict bool
}

// DB returns a handle for code that is written for database/sql. Close it before the store.
//
// A statement whose context carries a transaction (see [participantlib.FromContext]) runs in
// that transaction's [Branch], and BeginTx makes a savepoint there.
//
// Any other query takes no lock, and returns only confirmed rows. It waits for the outcome
// of the branches that were prepared when it began. A read-only [sql.Tx] does that once,
// and then reads one snapshot.
//
// Any other write or [sql.Tx] takes the lock, waits until no branch is prepared, and commits
// in this file alone. It may change the schema, so this is the way to migrate.
func (s *Store) DB(o DBOptions) *sql.DB {
	return sqldriver.Open(sqldriver.Config{
		Pool: s.outside.pool, Strict: o.Strict, Writes: s.outside.writes,
		// A branch is serializable, which satisfies every level.
		Join: func(ctx context.Context, tx *participantlib.Tx, _ sql.IsolationLevel) (sqldriver.Branch, error) {
			w, err := s.participant.Join(ctx, tx)
			return routed{w}, err
		},
	})
}

// routed is a branch as a [sqldriver.Branch].
type routed struct{ *work }

func (r routed) Fail(cause error) error  { return r.guard.Fail(cause) }
func (r routed) State() *sqldriver.State { return &r.state }

func (r routed) Exec(ctx context.Context, query string, args []any) (driver.Result, error) {
	return resultOf(r.runRouted(ctx, sqlitestore.Statement{Query: query, Args: args}))
}

func (r routed) Query(ctx context.Context, query string, args []any) (sqldriver.Cursor, error) {
	st := sqlitestore.Statement{Query: query, Args: args, WantRows: true}
	return sqldriver.FromDriver(rowsOf(r.runRouted(ctx, st)))
}
