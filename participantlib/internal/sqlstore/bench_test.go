//go:build unix

package sqlstore_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

const (
	benchClients = 32
	benchTurn    = 20 // transactions of each client
)

// BenchmarkDBAgainstBranch runs the same transactions through Store.DB and through
// Store.Join, on a cluster of three. One iteration gives each a short turn, so that
// both meet the same machine. Use -benchtime 10x.
func BenchmarkDBAgainstBranch(b *testing.B) {
	for _, kind := range []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB} {
		b.Run(string(kind)+"/update", func(b *testing.B) { compareWays(b, kind, false) })
		b.Run(string(kind)+"/select+update", func(b *testing.B) { compareWays(b, kind, true) })
	}
}

func compareWays(b *testing.B, kind dbserver.Kind, read bool) {
	ctx := b.Context()
	client := testcluster.Start(b, testcluster.Options{Members: 3}).Connect()
	pool := newPool(b, dbtest.Database(b, kind), benchClients)
	must(b, errorOf(pool.SQL.ExecContext(ctx, "CREATE TABLE accounts (id INT PRIMARY KEY, balance INT NOT NULL)")))
	for row := range benchClients {
		must(b, errorOf(pool.SQL.ExecContext(ctx, fmt.Sprintf("INSERT INTO accounts VALUES (%d, 0)", row))))
	}
	store, err := pool.Open(ctx, client, participant, sqlurl.Options{})
	must(b, err)
	defer store.Close()
	db := dbOf(store, true)
	defer db.Close()

	query := pool.Rebind("SELECT balance FROM accounts WHERE id = ? FOR UPDATE")
	update := pool.Rebind("UPDATE accounts SET balance = balance + 1 WHERE id = ?")
	type way func(ctx context.Context, tx *participantlib.Tx, row int) error
	viaBranch := func(ctx context.Context, tx *participantlib.Tx, row int) error {
		branch, err := store.Join(ctx, tx)
		if err == nil && read {
			err = branch.QueryRow(ctx, query, row).Scan(new(int))
		}
		if err != nil {
			return err
		}
		return errorOf(branch.Exec(ctx, update, row))
	}
	viaDB := func(ctx context.Context, _ *participantlib.Tx, row int) error {
		if read {
			if err := db.QueryRowContext(ctx, query, row).Scan(new(int)); err != nil {
				return err
			}
		}
		return errorOf(db.ExecContext(ctx, update, row))
	}
	commits := 0
	turn := func(work way) time.Duration {
		start := time.Now()
		var clients errgroup.Group
		for row := range benchClients {
			clients.Go(func() (err error) {
				for i := 0; i < benchTurn && err == nil; i++ {
					err = client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error { return work(ctx, tx, row) })
				}
				return err
			})
		}
		must(b, clients.Wait())
		commits += benchClients * benchTurn
		return time.Since(start)
	}

	turn(viaBranch) // to warm up
	turn(viaDB)
	var branchTime, dbTime time.Duration
	for b.Loop() {
		branchTime += turn(viaBranch)
		dbTime += turn(viaDB) + turn(viaDB)
		branchTime += turn(viaBranch)
	}
	var total int
	if must(b, db.QueryRowContext(ctx, "SELECT sum(balance) FROM accounts").Scan(&total)); total != commits {
		b.Fatalf("the accounts hold %d, want %d", total, commits)
	}
	each := float64(2 * b.N * benchClients * benchTurn)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(each/branchTime.Seconds(), "branch-txn/s")
	b.ReportMetric(each/dbTime.Seconds(), "db-txn/s")
	b.ReportMetric(branchTime.Seconds()/dbTime.Seconds(), "ratio")
}
