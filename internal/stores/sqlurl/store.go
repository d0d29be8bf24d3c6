package sqlurl

import (
	"context"
	"time"

	driver "github.com/go-sql-driver/mysql"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

// Options are the adapters' options of the same names.
type Options struct {
	LockTimeout       time.Duration
	TablePrefix       string
	AllowOtherEngines bool
}

// Store is either adapter's store.
type Store interface {
	Join(ctx context.Context, tx *participantlib.Tx) (Branch, error)
	Close() error
}

// Branch is either adapter's branch. Queries use the database's own placeholders:
// see [Database.Rebind].
type Branch interface {
	// Exec returns the number of rows affected.
	Exec(ctx context.Context, query string, args ...any) (int64, error)
	// QueryRow's Scan returns an error that matches [database/sql.ErrNoRows] if there is none.
	QueryRow(ctx context.Context, query string, args ...any) Row
	// Done says that the transaction has no more work in this database.
	Done()
}

// Row is one row of a result.
type Row interface {
	Scan(dest ...any) error
}

// Open serves the database as the named participant.
func (d *Database) Open(ctx context.Context, client *participantlib.Client, name string, o Options) (Store, error) {
	if d.Postgres != nil {
		s, err := postgres.Open(ctx, client, name, d.Postgres,
			postgres.Options{LockTimeout: o.LockTimeout, TablePrefix: o.TablePrefix})
		if err != nil {
			return nil, err
		}
		return postgresStore{s}, nil
	}
	connector, err := driver.NewConnector(d.MySQL)
	if err != nil {
		return nil, err
	}
	s, err := mysql.Open(ctx, client, name, d.SQL, connector, mysql.Options{
		LockTimeout: o.LockTimeout, TablePrefix: o.TablePrefix, AllowOtherEngines: o.AllowOtherEngines,
	})
	if err != nil {
		return nil, err
	}
	return mysqlStore{s}, nil
}

type postgresStore struct{ *postgres.Store }

func (s postgresStore) Join(ctx context.Context, tx *participantlib.Tx) (Branch, error) {
	b, err := s.Store.Join(ctx, tx)
	if err != nil {
		return nil, err
	}
	return postgresBranch{b}, nil
}

type postgresBranch struct{ b *postgres.Branch }

func (p postgresBranch) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	tag, err := p.b.Exec(ctx, query, args...)
	return tag.RowsAffected(), err
}

func (p postgresBranch) QueryRow(ctx context.Context, query string, args ...any) Row {
	return p.b.QueryRow(ctx, query, args...)
}

func (p postgresBranch) Done() { p.b.Done() }

type mysqlStore struct{ *mysql.Store }

func (s mysqlStore) Join(ctx context.Context, tx *participantlib.Tx) (Branch, error) {
	b, err := s.Store.Join(ctx, tx)
	if err != nil {
		return nil, err
	}
	return mysqlBranch{b}, nil
}

type mysqlBranch struct{ b *mysql.Branch }

func (m mysqlBranch) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	result, err := m.b.ExecContext(ctx, query, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (m mysqlBranch) QueryRow(ctx context.Context, query string, args ...any) Row {
	return m.b.QueryRowContext(ctx, query, args...)
}

func (m mysqlBranch) Done() { m.b.Done() }
