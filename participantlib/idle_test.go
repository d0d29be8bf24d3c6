package participantlib_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/participantlib"
)

// quiet is long enough for a client and its stores to fall asleep after any work.
const quiet = 20 * time.Second

func TestIdleClientAndStoreAreNearlySilent(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store := newPlainStore()
		p := w.plain(store)
		w.must(p.open().Commit(w.ctx))
		time.Sleep(quiet)
		var packets atomic.Int32
		w.net.SetShape(func(from, to string) testnet.Line {
			if from == p.addr || to == p.addr {
				packets.Add(1)
			}
			return testnet.Line{}
		})
		store.with(func() { store.calls = 0 })
		time.Sleep(time.Minute)
		store.with(func() {
			if store.calls > 20 || store.calls < 10 || packets.Load() > 150 {
				t.Errorf("in a minute: %d calls into the store, and %d packets", store.calls, packets.Load())
			}
		})
		began := time.Now()
		if w.must(p.open().Commit(w.ctx)); time.Since(began) > 10*hop {
			t.Errorf("the first commit took %v", time.Since(began))
		}
	})
}

func TestSleepingProcessIsWokenToFinishADeadOnesBranch(t *testing.T) {
	// Its own rare scans must not be what finds the branch, so each case is tried at
	// several moments between two of them. The longest wait is for the deadline (1 s), for
	// an idle leader to log the time (1 s), and for the next question and scan.
	const limit = 2500 * time.Millisecond
	for name, die := range map[string]func(w *world, p plainProcess) (committed bool){
		"committed": func(_ *world, p plainProcess) bool { return len(p.dieAfterVoting(1)) == 1 },
		"committed under a new leader": func(w *world, p plainProcess) bool {
			w.Restart(w.Leader())
			time.Sleep(2 * time.Second)
			return len(p.dieAfterVoting(1)) == 1
		},
		"never heard of": func(w *world, p plainProcess) bool {
			tx := p.open()
			time.Sleep(2 * hop)
			w.cut(p.addr, w.Addrs()...)
			w.commitAsync(tx)
			time.Sleep(hop)
			p.kill()
			return false
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				store := newPlainStore()
				w.timeout = time.Second
				w.plain(store)
				for round := range 3 {
					dying := w.plain(store)
					time.Sleep(8*time.Second + time.Duration(round)*time.Second)
					committed := die(w, dying)
					if store.countPrepared() != 1 {
						t.Fatal("nothing was left prepared")
					}
					w.within(limit, "the branch to be finished", func() bool { return store.countPrepared() == 0 })
					store.with(func() {
						for _, outcome := range store.outcomes {
							if outcome != committed {
								t.Errorf("committed: %v", outcome)
							}
						}
					})
				}
			})
		})
	}
}

func TestProcessThatOnlyPollsKeepsTheOthersAwake(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store, released := newPlainStore(), w.raw()
		store.label = fmt.Sprintf("optcommit/1 cluster=%016x store=%016x participant=db", released.Group(), 1)
		w.plain(store)
		time.Sleep(quiet)
		released.TellLeader(wire.Append(nil, &wire.Query{Participant: "db", Store: 1}))
		time.Sleep(time.Second)
		store.with(func() { store.calls = 0 })
		time.Sleep(2 * time.Second)
		store.with(func() {
			if store.calls < 8 {
				t.Errorf("%d calls into the store", store.calls)
			}
		})
	})
}

func TestSleepingStoreHearsAtOnceThatItIsRetired(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		p := w.plain(newPlainStore())
		time.Sleep(quiet)
		w.operator().send(&txn.Command{Op: txn.OpRetire, Participant: "db"})
		time.Sleep(600 * time.Millisecond)
		_, err := p.Join(w.ctx, p.begin())
		wantIs(t, err, participantlib.ErrRetired)
	})
}

// slowLabel is a store whose Label waits for a function.
type slowLabel struct {
	*plainStore
	meanwhile func()
}

func (s slowLabel) Label(ctx context.Context, proposed string) (string, error) {
	s.meanwhile()
	return s.plainStore.Label(ctx, proposed)
}

func TestLeaderChangeWhileAStoreReadsItsLabelIsNoRefusal(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store := newPlainStore()
		w.plain(store).kill()
		_, err := participantlib.Register(w.ctx, w.node("").Client, "db", slowLabel{store, func() {
			w.Restart(w.Leader())
			time.Sleep(2 * time.Second)
		}})
		w.must(err)
	})
}
