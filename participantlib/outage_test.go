package participantlib_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// pool is a store whose branches each keep one of a few connections.
type pool struct {
	slowStore
	taken chan struct{}
}

func (p pool) Begin(ctx context.Context, _ *participantlib.Branch) (pool, error) {
	select {
	case p.taken <- struct{}{}:
		return p, nil
	case <-ctx.Done():
		return p, ctx.Err()
	}
}

func (p pool) Commit(ctx context.Context) error { return p.Rollback(ctx) }

func (p pool) Rollback(context.Context) error {
	<-p.taken
	return nil
}

func (n *node) pool(size int) (pool, func(context.Context, *participantlib.Tx) error) {
	store := pool{taken: make(chan struct{}, size)}
	p, err := participantlib.Register[pool](n.w.ctx, n.Client, "pool", store)
	n.w.must(err)
	return store, func(ctx context.Context, tx *participantlib.Tx) error {
		_, err := p.Join(ctx, tx)
		return err
	}
}

// loseMajority leaves every member in reach, and none with a leader.
func (w *world) loseMajority() {
	addrs := w.Addrs()
	w.cut(addrs[0], addrs[1:]...)
	w.cut(addrs[1], addrs[2])
}

func TestNewWorkTakesNoConnectionWhileTheClusterIsOutOfReach(t *testing.T) {
	for name, stop := range map[string]func(*world, *node){
		"no member answers": func(w *world, n *node) { w.cut(n.addr, w.Addrs()...) },
		"no majority":       func(w *world, _ *node) { w.loseMajority() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			inWorld(t, func(t *testing.T, w *world) {
				app := w.node("")
				store, work := app.pool(4)
				stop(w, app)
				time.Sleep(5 * time.Second)

				err := app.RunWith(w.ctx, participantlib.TxOptions{Timeout: 200 * time.Millisecond}, work)
				wantAbort(t, err, participantlib.ReasonDeadline)
				wantText(t, err, "out of reach")
				short, cancel := context.WithTimeout(w.ctx, time.Second)
				defer cancel()
				wantIs(t, app.Run(short, work), context.DeadlineExceeded)

				results := make(chan error, 4)
				for range 4 {
					go func() { results <- app.Run(w.ctx, work) }()
				}
				for range 15 {
					if time.Sleep(time.Second); len(store.taken) > 0 {
						t.Fatalf("%d connections are taken", len(store.taken))
					}
				}
				w.heal()
				for range 4 {
					w.must(<-results)
				}
			})
		})
	}
}

func TestCommitDuringAnOutagePreparesNothingAndAbortsAtTheDeadline(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app := w.node("")
		store, work := app.pool(1)
		tx := app.begin()
		w.must(work(w.ctx, tx))
		w.cut(app.addr, w.Addrs()...)
		time.Sleep(5 * time.Second)
		err := tx.Commit(w.ctx)
		wantAbort(t, err, participantlib.ReasonDeadline)
		wantText(t, err, "out of reach")
		if time.Sleep(hop); len(store.taken) > 0 {
			t.Error("the connection is still taken")
		}
	})
}

func TestClientsThatTriedThroughAnOutageShareAHotKeyAfterIt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, clients := w.node("a"), []*node{w.node(""), w.node("")}
		w.loseMajority()
		for _, client := range clients {
			time.Sleep(15 * time.Second)
			client.begin().Rollback()
		}
		w.heal()
		w.WaitReady()
		time.Sleep(3 * time.Second)

		ctx, cancel := context.WithTimeout(w.ctx, time.Second)
		defer cancel()
		var wg sync.WaitGroup
		var commits [2]atomic.Int32
		for i := range 6 {
			wg.Go(func() {
				work := func(_ context.Context, tx *participantlib.Tx) error { return a.visit(tx, a.adds("x")) }
				for clients[i%2].Run(ctx, work) == nil {
					commits[i%2].Add(1)
				}
			})
		}
		wg.Wait()
		if x, y := commits[0].Load(), commits[1].Load(); min(x, y) < 10 || max(x, y) > 2*min(x, y) {
			t.Errorf("%d commits against %d", x, y)
		}
	})
}
