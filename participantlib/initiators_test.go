package participantlib_test

import (
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func TestLocksOfADeadInitiatorAreFreeWithinThreeSeconds(t *testing.T) {
	for name, prepare := range map[string]func(w *world){
		"busy":          func(*world) {},
		"after a rest":  func(*world) { time.Sleep(quiet) },
		"a member down": func(w *world) { w.Kill(w.Leader()); time.Sleep(time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				w.timeout = time.Minute
				initiator, a, b := w.node(""), w.node("a"), w.node("b")
				prepare(w)
				tx := initiator.begin()
				token, err := tx.Token()
				w.must(err)
				guest, err := a.JoinWith(w.ctx, token, participantlib.JoinOptions{})
				w.must(err)
				w.must(b.call(guest, b.appending("lost"))) // by way of a, which has no branch
				guest.Receipt()
				initiator.kill()

				began := time.Now()
				w.must(b.write("next", b).Commit(w.ctx))
				if took := time.Since(began); took > 3*time.Second {
					t.Errorf("the lock was held for %v", took)
				}
				t.Log("free after", time.Since(began))
				w.wantSettled("next", b)
			})
		})
	}
}

func TestSlowInitiatorKeepsItsGuestsWork(t *testing.T) {
	for name, trouble := range map[string]func(w *world, initiator *node){
		"no trouble":           func(*world, *node) {},
		"reaches one member":   func(w *world, n *node) { w.cut(n.addr, w.Addrs()[1:]...) },
		"the leader restarts":  func(w *world, _ *node) { w.Restart(w.Leader()) },
		"cut off for a second": func(w *world, n *node) { w.cut(n.addr, w.Addrs()...); time.Sleep(time.Second); w.heal() },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				w.timeout = time.Minute
				initiator, a := w.node(""), w.node("a")
				time.Sleep(5 * time.Second)
				tx := initiator.write("1", a)
				time.Sleep(time.Second)
				trouble(w, initiator)
				time.Sleep(15 * time.Second)
				w.must(a.call(tx, func(*kv.Branch) error { return nil }))
				w.must(tx.Commit(w.ctx))
				w.wantSettled("1", a)
			})
		})
	}
}
