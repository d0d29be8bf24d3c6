package participantlib_test

import (
	"testing"
	"time"
)

// The leader sends no prepare to the process that sent the list last.
func TestInitiatorThatSendsALastCallsListPreparesItsOwnBranches(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, b := w.node("a"), w.node("b")
		tx := a.write("x", a)
		w.cut(a.addr, w.Addrs()...)
		w.must(b.hinted(tx, last, b.appending("x")))
		result := w.commitAsync(tx)
		time.Sleep(20 * hop) // the list is in the log
		for i := range w.Addrs() {
			w.Kill(i) // and with its connections goes the prepare for a
		}
		time.Sleep(time.Second)
		for i := range w.Addrs() {
			w.Restart(i)
		}
		w.WaitReady()
		w.heal()
		w.must(<-result)
		w.wantSettled("x", a, b)
	})
}
