package participantlib_test

import (
	"errors"
	"os"
	"testing"
	"time"
)

// refoundAtVersion1 founds the cluster again, and loses m3 before any link to it has opened,
// so that no leader knows what m3 speaks. Only m1 hears both other founders, and so it founds
// first. Its links then need a round trip, and m3 is dead within half a hop.
func (w *world) refoundAtVersion1() {
	for i := range w.Servers {
		w.Kill(i)
		w.must(os.RemoveAll(w.Dir(i)))
	}
	w.cut(w.Addrs()[1], w.Addrs()[2])
	for i := range w.Servers {
		w.Restart(i)
	}
	for w.Servers[0].Report().Cluster == "0000000000000000" {
		time.Sleep(hop / 2)
	}
	w.Kill(2)
	w.heal()
	w.WaitReady()
}

func TestHintsAreIgnoredUntilEveryMemberUnderstandsThem(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.refoundAtVersion1()
		app, a, b := w.node(""), w.node("a"), w.node("b")
		wantActed := func(version int, want bool) {
			t.Helper()
			if got := w.Servers[w.Leader()].Report().Version; got != version {
				t.Fatalf("version %d is in force, want %d", got, version)
			}
			tx := app.begin()
			w.must(a.hinted(tx, doneHere, a.appending("x")))
			time.Sleep(time.Second)
			prepared := a.store.Prepared() == 1
			w.must(b.hinted(tx, last, b.appending("x")))
			time.Sleep(time.Second)
			report, err := w.Servers[w.Leader()].Txn(tx.ID().String())
			w.must(errors.Join(err, tx.Commit(w.ctx)))
			if prepared != want || (report.State != "unseen") != want {
				t.Errorf("in version %d, prepared early is %v, and before Commit it is %s", version, prepared, report.State)
			}
		}
		wantActed(1, false)
		w.Restart(2)
		time.Sleep(15 * time.Second)
		wantActed(2, true)
		w.wantSettled("xx", a, b)
	})
}
