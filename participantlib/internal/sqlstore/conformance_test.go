//go:build unix

package sqlstore_test

import (
	"context"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/storetest"
)

func TestConformance(t *testing.T) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) {
		// The checks that crash a server take turns on one of their own.
		server, turn := dbtest.Start(t, kind, nil), make(chan struct{}, 1)
		storetest.Run(t, func(t *testing.T) storetest.Database {
			url := dbtest.Database(t, kind)
			if strings.HasSuffix(t.Name(), "Crash") {
				turn <- struct{}{}
				t.Cleanup(func() { <-turn })
				var err error
				url, err = server.NewDatabase(t.Context())
				must(t, err)
			}
			db := newPool(t, url, 8)
			_, err := db.SQL.ExecContext(t.Context(), "CREATE TABLE pairs (k VARCHAR(32) PRIMARY KEY, v VARCHAR(32) NOT NULL)")
			must(t, err)
			return storetest.Database{
				Shared: true,
				Crash: func() {
					server.Crash()
					must(t, server.Restart(t.Context()))
				},
				Open: func(ctx context.Context, c *participantlib.Client, name string) (storetest.Store, error) {
					db := newPool(t, url, 8)
					store, err := db.Open(ctx, c, name, sqlurl.Options{})
					return pairs{store, db}, err
				},
			}
		})
	})
}

type pairs struct {
	sqlurl.Store
	db *sqlurl.Database
}

func (p pairs) Get(ctx context.Context, tx *participantlib.Tx, key string) (value string, err error) {
	b, err := p.Join(ctx, tx)
	if err == nil {
		err = b.QueryRow(ctx, p.db.Rebind("SELECT v FROM pairs WHERE k = ? FOR UPDATE"), key).Scan(&value)
	}
	return value, err
}

func (p pairs) Put(ctx context.Context, tx *participantlib.Tx, key, value string) error {
	upsert := "INSERT INTO pairs VALUES (?, ?) ON DUPLICATE KEY UPDATE v = VALUES(v)"
	if p.db.Postgres != nil {
		upsert = "INSERT INTO pairs VALUES ($1, $2) ON CONFLICT (k) DO UPDATE SET v = $2"
	}
	b, err := p.Join(ctx, tx)
	if err == nil {
		_, err = b.Exec(ctx, upsert, key, value)
	}
	return err
}
