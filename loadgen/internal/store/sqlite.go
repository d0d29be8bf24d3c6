package store

import (
	"context"
	"database/sql"
	"errors"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/sqlite"
)

// SQLite runs workloads on a table in an SQLite file. A key gets its row when it is first written.
type SQLite struct {
	*sqlite.Store
	db *sql.DB
}

// OpenSQLite registers the participant, and makes its table if the file has none.
func OpenSQLite(ctx context.Context, c *participantlib.Client, name, path string, o sqlite.Options) (*SQLite, error) {
	opened, err := sqlite.Open(ctx, c, name, path, o)
	if err != nil {
		return nil, err
	}
	s := &SQLite{opened, opened.DB(sqlite.DBOptions{})}
	if s.Prepared() > 0 { // it has the table, and a statement would wait for the cluster
		return s, nil
	}
	_, err = s.db.ExecContext(ctx,
		"CREATE TABLE IF NOT EXISTS accounts (k INTEGER PRIMARY KEY, amount INTEGER NOT NULL, writer TEXT NOT NULL)")
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Work implements [Store].
func (s *SQLite) Work(ctx context.Context, tx *participantlib.Tx, ops []workload.Op, done bool) ([]string, error) {
	b, err := s.Join(ctx, tx)
	if err != nil {
		return nil, err
	}
	var saw []string
	for _, op := range ops {
		var row Row
		err := b.QueryRowContext(ctx, "SELECT amount, writer FROM accounts WHERE k = ?", op.Key).
			Scan(&row.Amount, &row.Writer)
		if err != nil && !errors.Is(err, sql.ErrNoRows) {
			return nil, err
		}
		saw = append(saw, row.Writer)
		if op.Write {
			_, err := b.ExecContext(ctx, "REPLACE INTO accounts VALUES (?, ?, ?)", op.Key, row.Amount+op.Add, tx.ID().String())
			if err != nil {
				return nil, err
			}
		}
	}
	if done {
		b.Done()
	}
	return saw, nil
}

// Rows implements [Store]. It reads in pages, since one result has a limit.
func (s *SQLite) Rows(ctx context.Context) (rows []Row, err error) {
	const page = 100_000
	for from := 0; ; from = rows[len(rows)-1].Key + 1 {
		found, err := scanRows(
			s.db.QueryContext(ctx, "SELECT k, amount, writer FROM accounts WHERE k >= ? ORDER BY k LIMIT ?", from, page))
		if rows = append(rows, found...); err != nil || len(found) < page {
			return rows, err
		}
	}
}

// InDoubt implements [Store].
func (s *SQLite) InDoubt(context.Context) (int, error) { return s.Prepared(), s.Err() }

// Close implements [Store].
func (s *SQLite) Close() error { return errors.Join(s.db.Close(), s.Store.Close()) }
