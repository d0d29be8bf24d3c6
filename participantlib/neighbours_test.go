package participantlib_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
)

func TestBranchesForWhichResolveHangsHoldUpNoOthers(t *testing.T) {
	for _, hanging := range []int{1, 8, 40} {
		t.Run(strconv.Itoa(hanging), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				store := newPlainStore()
				ids := w.plain(store).dieAfterVoting(hanging + 20)
				for _, id := range ids[:hanging] {
					store.hangs[id] = true
				}
				w.plain(store)
				healthyDone := func() bool { return store.countPrepared() == hanging }
				w.within(2*time.Second, "the healthy branches", healthyDone)

				time.Sleep(15 * time.Second) // the others are being tried again
				w.plain(store).dieAfterVoting(20)
				w.within(2*time.Second, "later branches", healthyDone)

				store.with(func() { clear(store.hangs) })
				w.within(12*time.Second, "the rest", func() bool { return store.countPrepared() == 0 })
			})
		})
	}
}

func TestClientOnASlowUplinkRecoversFromAnOutageUnderLoad(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store := newPlainStore()
		p := w.plain(store)
		var all []*participantlib.Tx
		for range 1000 {
			all = append(all, p.open())
		}
		w.net.SetShape(func(from, _ string) testnet.Line {
			if from != p.addr {
				return testnet.Line{}
			}
			return testnet.Line{Name: from, Rate: 500e3, Queue: 200 * time.Millisecond}
		})
		w.cut(p.addr, w.Addrs()...)
		for _, tx := range all {
			w.commitAsync(tx)
		}
		time.Sleep(5 * time.Second)
		if n := store.countPrepared(); n != len(all) {
			t.Fatalf("%d are prepared", n)
		}
		w.heal()
		w.within(20*time.Second, "the backlog", func() bool { return store.countPrepared() == 0 })
		w.must(p.open().Commit(w.ctx))
	})
}
