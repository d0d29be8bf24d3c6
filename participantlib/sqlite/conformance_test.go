package sqlite_test

import (
	"context"
	"errors"
	"path/filepath"
	"testing"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
	"github.com/optcommit/optcommit/internal/test/powercut"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/sqlite"
	"github.com/optcommit/optcommit/participantlib/storetest"
)

func TestConformanceWithPowerCuts(t *testing.T) {
	t.Parallel()
	for _, mode := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		t.Run(mode.String(), func(t *testing.T) {
			t.Parallel()
			storetest.Run(t, func(t *testing.T) storetest.Database {
				dir, err := filepath.EvalSymlinks(t.TempDir())
				check(t, err)
				path := filepath.Join(dir, "store.db")
				disk := powercut.New(t, path)
				return storetest.Database{
					Crash: disk.Cut,
					Open: func(ctx context.Context, c *participantlib.Client, name string) (storetest.Store, error) {
						if err := disk.Restore(); err != nil {
							return nil, err
						}
						return openTable(sqlitestore.WithVFS(ctx, disk.Name), c, name, path, mode)
					},
				}
			})
		})
	}
}

type table struct{ *sqlite.Store }

func openTable(ctx context.Context, c *participantlib.Client, name, path string, mode locks.Mode) (table, error) {
	s, err := sqlite.Open(ctx, c, name, path, sqlite.Options{Mode: mode})
	if err != nil || s.Prepared() > 0 {
		return table{s}, err
	}
	db := s.DB(sqlite.DBOptions{})
	_, err = db.ExecContext(ctx, "CREATE TABLE IF NOT EXISTS pairs (key TEXT PRIMARY KEY, value TEXT)")
	return table{s}, errors.Join(err, db.Close())
}

func (s table) Get(ctx context.Context, tx *participantlib.Tx, key string) (value string, err error) {
	b, err := s.Join(ctx, tx)
	if err == nil {
		err = b.QueryRowContext(ctx, "SELECT value FROM pairs WHERE key = ?", key).Scan(&value)
	}
	return value, err
}

func (s table) Put(ctx context.Context, tx *participantlib.Tx, key, value string) error {
	b, err := s.Join(ctx, tx)
	if err == nil {
		_, err = b.ExecContext(ctx, "REPLACE INTO pairs VALUES (?, ?)", key, value)
	}
	return err
}
