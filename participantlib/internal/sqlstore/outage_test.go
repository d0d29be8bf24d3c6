//go:build unix

package sqlstore_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
)

var outage = flag.Duration("outage", 3*time.Second,
	"how long TestOtherQueriesGoOnWhileTheClusterIsDown works without a cluster")

func TestOtherQueriesGoOnWhileTheClusterIsDown(t *testing.T) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) {
		r := newRig(t, dbtest.Database(t, kind))
		r.ctx = t.Context() // The length of the outage is open.
		const poolSize = 4
		a := (&app{Client: r.cluster.Connect(participant), r: r}).open(participant, poolSize, sqlurl.Options{})

		var commits, unknown atomic.Int64
		var stop atomic.Bool
		var workers sync.WaitGroup
		finish := func() { stop.Store(true); workers.Wait() }
		defer finish()
		work := func(account string) {
			for !stop.Load() {
				switch err := a.Run(r.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
					return deposit(ctx, a.store, tx, account)
				}); {
				case err == nil:
					commits.Add(1)
				case errors.Is(err, participantlib.ErrUnknown):
					unknown.Add(1)
				default:
					time.Sleep(10 * time.Millisecond)
				}
			}
		}
		// At the crash, the branches of these workers fill the pool.
		for account := 10; account < 10+2*poolSize; account++ {
			r.exec(fmt.Sprintf("INSERT INTO accounts VALUES (%d, 0)", account))
			workers.Go(func() { work(strconv.Itoa(account)) })
		}
		eventually(t, "the load runs", func() bool { return commits.Load() >= 20 })
		r.cluster.Kill(0)
		time.Sleep(5 * time.Second)
		// These must take no locks, since the plain queries need their rows.
		for range poolSize {
			workers.Go(func() { work("3") })
			workers.Go(func() { work("4") })
		}

		queries, slowest := 0, time.Duration(0)
		for end := time.Now().Add(*outage); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
			// The first may wait for the deadlines of the branches that were open at the crash.
			ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
			began := time.Now()
			_, err := a.pool.SQL.ExecContext(ctx, "UPDATE accounts SET balance = balance WHERE id IN (3, 4)")
			cancel()
			if err != nil {
				t.Errorf("a plain query during the outage: %v", err)
				break
			}
			queries, slowest = queries+1, max(slowest, time.Since(began))
		}

		r.cluster.Restart(0)
		restarted, before := time.Now(), commits.Load()
		eventually(t, "commits resume", func() bool { return commits.Load() >= before+20 })
		t.Logf("%d plain queries, the slowest in %v; 20 commits %v after the restart",
			queries, slowest.Round(time.Millisecond), time.Since(restarted).Round(time.Millisecond))
		finish()
		eventually(t, "the rows are free", r.unlocked)
		total := int64(r.number("SELECT sum(balance) FROM accounts"))
		if total < commits.Load() || total > commits.Load()+unknown.Load() {
			t.Errorf("the accounts hold %d after %d commits and %d unknown outcomes", total, commits.Load(), unknown.Load())
		}
	})
}

func TestBranchWhoseOutcomeIsLateGivesUpItsConnection(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.connect().open(participant, 1, sqlurl.Options{})
		tx, _ := a.begin()
		decide := a.holdInDoubt(tx)
		ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
		defer cancel()
		_, err := a.pool.SQL.ExecContext(ctx, "UPDATE accounts SET balance = 10 WHERE id = 2")
		must(r, err)
		if r.unlocked() {
			r.Fatal("the branch has lost its locks")
		}
		r.expectTotal(10)
		must(r, <-decide())
		r.expectTotal(11)
		must(r, a.WaitApplied(r.ctx, tx.ID()))
	})
}
