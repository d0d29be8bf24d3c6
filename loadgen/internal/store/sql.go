package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

// Database is an SQL participant's place in a database.
type Database struct {
	Kind, URL   string
	Name        string // of the participant and its table, and the adapter's table prefix; safe in SQL
	Shared      bool   // the server is the user's, and may hold other prepared transactions
	Connections int
}

func (d Database) pool() (*sqlurl.Database, error) {
	o := sqlurl.PoolOptions{MaxConns: int32(d.Connections)}
	if d.Shared && d.Kind == settings.MySQL {
		o.Password = os.Getenv("MYSQL_PWD") // pgx reads PGPASSWORD by itself
	}
	db, err := sqlurl.New(d.URL, o)
	if err == nil && (db.Postgres != nil) != (d.Kind == settings.Postgres) {
		return nil, errors.Join(fmt.Errorf("want a %s:// URL", d.Kind), db.Close())
	}
	return db, err
}

// exec gives each statement a time limit, as a prepared branch would block DROP for ever.
func (d Database) exec(ctx context.Context, statements ...string) error {
	db, err := d.pool()
	if err != nil {
		return err
	}
	defer db.Close()
	for _, statement := range statements {
		ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
		_, err := db.SQL.ExecContext(ctx, statement)
		cancel()
		if err != nil {
			return fmt.Errorf("table %s in %v: %w", d.Name, db, err)
		}
	}
	return nil
}

// Create makes the table.
func (d Database) Create(ctx context.Context) error {
	create := "CREATE TABLE " + d.Name + " (k bigint PRIMARY KEY, amount bigint NOT NULL DEFAULT 0, " +
		"writer varchar(64) NOT NULL DEFAULT '')"
	if d.Kind == settings.MySQL {
		create += " ENGINE = InnoDB"
	}
	return d.exec(ctx, create)
}

// Load inserts the keys first, first+step and so on below limit. A locking read
// of a missing row would lock nothing.
func (d Database) Load(ctx context.Context, first, step, limit int) error {
	var keys, inserts []string
	for k := first; k < limit; k += step {
		keys = append(keys, fmt.Sprint("(", k, ")"))
	}
	for chunk := range slices.Chunk(keys, 5000) {
		inserts = append(inserts, "INSERT INTO "+d.Name+" (k) VALUES "+strings.Join(chunk, ","))
	}
	return d.exec(ctx, inserts...)
}

// Drop removes the table, and the adapter's.
func (d Database) Drop(ctx context.Context) error {
	return d.exec(ctx, fmt.Sprintf("DROP TABLE IF EXISTS %s, %[1]s_label, %[1]s_marks", d.Name))
}

type sqlStore struct {
	Database
	db                        *sqlurl.Database
	adapter                   sqlurl.Store
	read, readToWrite, update string
}

// Open registers the participant.
func (d Database) Open(ctx context.Context, c *participantlib.Client) (Store, error) {
	db, err := d.pool()
	if err != nil {
		return nil, err
	}
	adapter, err := db.Open(ctx, c, d.Name, sqlurl.Options{TablePrefix: d.Name + "_", AllowOtherEngines: true})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	query, share := db.Rebind("SELECT amount, writer FROM "+d.Name+" WHERE k = ?"), " FOR SHARE"
	if d.Kind == settings.MySQL {
		share = " LOCK IN SHARE MODE"
	}
	update := db.Rebind("UPDATE " + d.Name + " SET amount = ?, writer = ? WHERE k = ?")
	return &sqlStore{d, db, adapter, query + share, query + " FOR UPDATE", update}, nil
}

func (s *sqlStore) Work(
	ctx context.Context, tx *participantlib.Tx, ops []workload.Op, done bool,
) (saw []string, err error) {
	b, err := s.adapter.Join(ctx, tx)
	if err != nil {
		return nil, err
	}
	for _, op := range ops {
		query := s.read
		if op.Write {
			query = s.readToWrite
		}
		var row Row
		if err := b.QueryRow(ctx, query, op.Key).Scan(&row.Amount, &row.Writer); err != nil {
			return nil, err
		}
		saw = append(saw, row.Writer)
		if op.Write {
			if _, err := b.Exec(ctx, s.update, row.Amount+op.Add, tx.ID().String(), op.Key); err != nil {
				return nil, err
			}
		}
	}
	if done {
		b.Done()
	}
	return saw, nil
}

func (s *sqlStore) Rows(ctx context.Context) ([]Row, error) {
	query := "SELECT k, amount, writer FROM " + s.Name + " WHERE writer <> '' OR amount <> 0"
	return scanRows(s.db.SQL.QueryContext(ctx, query))
}

func scanRows(result *sql.Rows, err error) ([]Row, error) {
	if err != nil {
		return nil, err
	}
	defer result.Close()
	var rows []Row
	for result.Next() {
		var row Row
		if err := result.Scan(&row.Key, &row.Amount, &row.Writer); err != nil {
			return nil, err
		}
		rows = append(rows, row)
	}
	return rows, result.Err()
}

// InDoubt asks the server, not the adapter: pg_prepared_xacts or XA RECOVER.
func (s *sqlStore) InDoubt(ctx context.Context) (int, error) {
	names, err := s.db.Prepared(ctx)
	foreign := func(name string) bool { return s.Shared && !strings.Contains(name, ":"+s.Name+":") }
	return len(slices.DeleteFunc(names, foreign)), err
}

func (s *sqlStore) Close() error { return errors.Join(s.adapter.Close(), s.db.Close()) }
