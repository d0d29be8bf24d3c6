package postgres

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

const (
	benchClients = 32
	benchUpdate  = "UPDATE accounts SET balance = balance + 1 WHERE id = $1"
)

// BenchmarkAgainstBarePrepare updates one row on each of two servers, through a
// cluster of three and with no coordinator at all. One iteration runs each way
// for two seconds, so that both meet the same machine. Use -benchtime 5x.
func BenchmarkAgainstBarePrepare(b *testing.B) {
	ctx := b.Context()
	client, err := participantlib.Connect(ctx, testcluster.Start(b, testcluster.Options{Members: 3}).ClientConfig())
	must(b, err)
	b.Cleanup(func() { client.Close() })
	var pools [2]*pgxpool.Pool
	var stores [2]*Store
	for i := range pools {
		url := dbtest.Start(b, dbserver.Postgres, nil).URL()
		pools[i] = newPool(b, fmt.Sprintf("%s&pool_max_conns=%d", url, benchClients),
			"CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL)",
			fmt.Sprintf("INSERT INTO accounts SELECT generate_series(0, %d), 0", benchClients-1))
		stores[i], err = Open(ctx, client, fmt.Sprint("pg", i), pools[i], Options{})
		must(b, err)
		b.Cleanup(func() { stores[i].Close() })
	}

	bare := func(row int) error { return bareCommit(ctx, pools, row) }
	coordinated := func(row int) error {
		return client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			for _, store := range stores {
				branch, err := store.Join(ctx, tx)
				if err != nil {
					return err
				}
				if _, err := branch.Exec(ctx, benchUpdate, row); err != nil {
					return err
				}
			}
			return nil
		})
	}
	// A turn ends when its marks are cleared, so that work is not left to the other.
	cleared := func() {
		for _, pool := range pools {
			eventually(b, "the marks are cleared", func() bool { return count(b, pool, "optcommit_marks") == 0 })
		}
	}

	var warmUp, without, with tally
	warmUp.run(b, bare)
	warmUp.run(b, coordinated)
	cleared()
	for b.Loop() {
		without.run(b, bare)
		with.run(b, coordinated)
		cleared()
	}
	for _, pool := range pools {
		var total int64
		must(b, pool.QueryRow(ctx, "SELECT sum(balance) FROM accounts").Scan(&total))
		if want := warmUp.commits + without.commits + with.commits; total != want {
			b.Fatalf("a server has %d updates, want %d", total, want)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(without.rate(), "bare-txn/s")
	b.ReportMetric(with.rate(), "optcommit-txn/s")
	b.ReportMetric(with.rate()/without.rate(), "ratio")
}

type tally struct {
	commits int64
	elapsed time.Duration
}

func (t *tally) rate() float64 { return float64(t.commits) / t.elapsed.Seconds() }

func (t *tally) run(b *testing.B, transact func(row int) error) {
	var commits atomic.Int64
	var clients sync.WaitGroup
	start := time.Now()
	for row := range benchClients {
		clients.Go(func() {
			for ; time.Since(start) < 2*time.Second; commits.Add(1) {
				if err := transact(row); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	clients.Wait()
	t.commits += commits.Load()
	t.elapsed += time.Since(start)
}

// bareCommit works on the servers in turn, and then runs each phase on both at
// once, as the adapter does.
func bareCommit(ctx context.Context, pools [2]*pgxpool.Pool, row int) error {
	var conns [2]*pgxpool.Conn
	for i, pool := range pools {
		conn, err := pool.Acquire(ctx)
		if err != nil {
			return err
		}
		defer conn.Release()
		conns[i] = conn
		if _, err := conn.Exec(ctx, "BEGIN"); err != nil {
			return err
		}
		if _, err := conn.Exec(ctx, benchUpdate, row); err != nil {
			return err
		}
	}
	for _, phase := range []string{"PREPARE TRANSACTION", "COMMIT PREPARED"} {
		sql := fmt.Sprintf("%s 'bare%d'", phase, row)
		first, second := conns[0].Conn().PgConn().Exec(ctx, sql), conns[1].Conn().PgConn().Exec(ctx, sql)
		if err := errors.Join(first.Close(), second.Close()); err != nil {
			return err
		}
	}
	return nil
}
