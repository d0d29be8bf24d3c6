package simtest

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func inCluster(t *testing.T, f func(*testing.T, *testcluster.Cluster)) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		n.SetRoute(func(string, string) (time.Duration, bool) { return time.Millisecond, false })
		f(t, testcluster.Start(t, testcluster.Options{Members: 1, Net: n}))
	})
}

// refusedAtOnce requires an error that names the limit, in no virtual time.
func refusedAtOnce(t *testing.T, want string, call func() error) {
	t.Helper()
	began := time.Now()
	if err := call(); err == nil || !strings.Contains(err.Error(), want) || time.Since(began) > 0 {
		t.Errorf("after %v: %v; want %q at once", time.Since(began), err, want)
	}
}

func openStore(t *testing.T, c *participantlib.Client, name string) *kv.Store {
	s, err := kv.Open(t.Context(), c, name, filepath.Join(scratch(t), "kv.db"), kv.Options{})
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func TestLimitOfBranchesInATransaction(t *testing.T) {
	inCluster(t, func(t *testing.T, cluster *testcluster.Cluster) {
		ctx, c := t.Context(), cluster.Connect()
		var stores []*kv.Store // with the longest names, for the largest messages
		for i := range participantlib.MaxBranches + 1 {
			stores = append(stores, openStore(t, c, fmt.Sprintf("%0*d", participantlib.MaxNameLength, i)))
		}
		call := func(tx *participantlib.Tx, i int) error {
			token, err := tx.Token()
			must(t, err)
			guest, err := c.JoinWith(ctx, token, participantlib.JoinOptions{})
			must(t, err)
			_, err = access(ctx, stores[i], guest, step{key: "k", write: true})
			must(t, err)
			return tx.AddReceipt(guest.Receipt())
		}
		full := func() *participantlib.Tx {
			tx, err := c.Begin(ctx)
			must(t, err)
			for i := range participantlib.MaxBranches {
				must(t, call(tx, i))
			}
			return tx
		}
		tx := full()
		refusedAtOnce(t, "limit is 64 branches", func() error { return call(tx, participantlib.MaxBranches) })
		if err := tx.Commit(ctx); !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("with a branch left out, Commit returned %v", err)
		}
		must(t, full().Commit(ctx))
	})
}

func TestLimitsOfNameAndTimeout(t *testing.T) {
	inCluster(t, func(t *testing.T, cluster *testcluster.Cluster) {
		config := cluster.ClientConfig()
		config.Timeout = participantlib.MaxTimeout + 1
		refusedAtOnce(t, "limits, 10ms to 5m", func() error {
			_, err := participantlib.Connect(t.Context(), config)
			return err
		})

		config = cluster.ClientConfig()
		config.Timeout = participantlib.MaxTimeout
		c := cluster.ConnectWith(config)
		refusedAtOnce(t, "limit is 32", func() error {
			_, err := kv.Open(t.Context(), c, strings.Repeat("n", participantlib.MaxNameLength+1),
				filepath.Join(scratch(t), "kv.db"), kv.Options{})
			return err
		})
		store := openStore(t, c, "a")
		must(t, c.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
			_, err := access(ctx, store, tx, step{key: "k", write: true})
			return err
		}))
	})
}

func TestLimitOfTransactionsInFlight(t *testing.T) {
	inCluster(t, func(t *testing.T, cluster *testcluster.Cluster) {
		ctx, config := t.Context(), cluster.ClientConfig()
		config.MaxInFlight = 1
		small, large := cluster.ConnectWith(config), cluster.Connect()

		tx, err := small.Begin(ctx)
		must(t, err)
		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		if _, err := small.Begin(brief); err == nil || !strings.Contains(err.Error(), "limit of 1 transactions in flight") {
			t.Errorf("Begin returned %v", err)
		}
		must(t, tx.Commit(ctx))
		tx, err = small.Begin(ctx)
		must(t, err)
		tx.Rollback()

		join := func() error {
			tx, err := large.Begin(ctx)
			must(t, err)
			token, err := tx.Token()
			must(t, err)
			guest, err := small.JoinWith(ctx, token, participantlib.JoinOptions{})
			must(t, err)
			return guest.Err()
		}
		must(t, errors.Join(join(), join(), join(), join()))
		refusedAtOnce(t, "limit of 4 joined transactions in flight", join)
	})
}

// Nothing is refused here: past the depth, a borrower holds its vote back.
func TestLimitOfDependencyDepthBoundsAChain(t *testing.T) {
	const writers = 8
	served := func(depth int) (n int) {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, shape{maxDepth: depth})
			p := w.stores[0].running()
			w.leader().withDisk(func(d *disk) { d.stall(time.Second) }) // opt-commits go on, and commits wait
			results := make(chan error, writers)
			for range writers {
				go func() {
					_, err := w.transact(w.ctx, p, []step{{at: w.stores[0], key: "hot", write: true}}, false)
					results <- err
				}()
				time.Sleep(20 * time.Millisecond)
			}
			n = p.store.Prepared()
			for range writers {
				must(t, <-results)
			}
			w.audit()
		})
		return n
	}
	if limited, free := served(2), served(0); limited != 3 || free != writers {
		t.Errorf("%d prepared at depth 2, and %d by default; want a lender with 2 borrowers, and all %d",
			limited, free, writers)
	}
}
