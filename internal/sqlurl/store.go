package sqlurl

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	driver "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"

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
	// QueryRow's Scan returns an error that matches [sql.ErrNoRows] if there is none.
	QueryRow(ctx context.Context, query string, args ...any) Row
	// Query calls each for every row.
	Query(ctx context.Context, each func(Row) error, query string, args ...any) error
}

// Row is one row of a result.
type Row interface {
	Scan(dest ...any) error
}

// Open serves the database as the named participant.
func (d *Database) Open(ctx context.Context, client *participantlib.Client, name string, o Options) (Store, error) {
	if d.Postgres != nil {
		s, err := postgres.Open(ctx, client, name, d.Postgres, postgres.Options{LockTimeout: o.LockTimeout, TablePrefix: o.TablePrefix})
		if err != nil {
			return nil, err
		}
		return postgresStore{s}, nil
	}
	connector, err := driver.NewConnector(d.MySQL)
	if err != nil {
		return nil, err
	}
	s, err := mysql.Open(ctx, client, name, d.SQL, mysql.Options{
		Connector: connector, LockTimeout: o.LockTimeout, TablePrefix: o.TablePrefix, AllowOtherEngines: o.AllowOtherEngines,
	})
	if err != nil {
		return nil, err
	}
	return mysqlStore{s}, nil
}

var plainName = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,47}$`)

// CheckTablePrefix refuses a prefix that [Database.Open] would.
func CheckTablePrefix(prefix string) error {
	if prefix != "" && !plainName.MatchString(prefix) {
		return fmt.Errorf("table prefix %q: want at most 48 of a-z, 0-9 and _, not starting with a digit", prefix)
	}
	return nil
}

// Labelled reports whether a participant has been opened on the database before.
func (d *Database) Labelled(ctx context.Context, tablePrefix string) (bool, error) {
	if err := CheckTablePrefix(tablePrefix); err != nil {
		return false, err
	}
	err := d.SQL.QueryRowContext(ctx, "SELECT 1 FROM "+cmp.Or(tablePrefix, "optcommit_")+"label").Scan(new(int))
	pg, _ := errors.AsType[*pgconn.PgError](err)
	my, _ := errors.AsType[*driver.MySQLError](err)
	if noTable := pg != nil && pg.Code == "42P01" || my != nil && my.Number == 1146; noTable || errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

// Refused reports whether err says that the user, the password, the privileges or
// the database's name is wrong, which waiting will not mend.
func Refused(err error) bool {
	if pg, ok := errors.AsType[*pgconn.PgError](err); ok {
		return slices.Contains([]string{"28000", "28P01", "3D000", "42501"}, pg.Code)
	}
	my, ok := errors.AsType[*driver.MySQLError](err)
	return ok && slices.Contains([]uint16{1044, 1045, 1049, 1130, 1142, 1698}, my.Number)
}

// Prepared lists the prepared transactions, whoever made them: those of the
// database on PostgreSQL, and those of the whole server on MySQL.
func (d *Database) Prepared(ctx context.Context) ([]string, error) {
	query := "XA RECOVER"
	if d.Postgres != nil {
		query = "SELECT 0, 0, 0, gid FROM pg_prepared_xacts WHERE database = current_database()"
	}
	rows, err := d.SQL.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var names []string
	for rows.Next() {
		var name string
		if err := rows.Scan(new(int64), new(int64), new(int64), &name); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, rows.Err()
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

func (p postgresBranch) Query(ctx context.Context, each func(Row) error, query string, args ...any) error {
	rows, err := p.b.Query(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	return visit(rows, each)
}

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

func (m mysqlBranch) Query(ctx context.Context, each func(Row) error, query string, args ...any) error {
	rows, err := m.b.QueryContext(ctx, query, args...) //nolint:rowserrcheck // visit does.
	if err != nil {
		return err
	}
	defer rows.Close()
	return visit(rows, each)
}

type cursor interface {
	Row
	Next() bool
	Err() error
}

func visit(rows cursor, each func(Row) error) error {
	for rows.Next() {
		if err := each(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}
