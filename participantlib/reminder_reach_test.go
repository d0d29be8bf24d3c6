package participantlib_test

import (
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// A prepared branch would keep its locks past the deadline, until the cluster is back.
func TestInitiatorThatIsCutOffPreparesNothingAfterALastCall(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, b := w.node("a"), w.node("b")
		tx := a.write("x", a)
		w.cut(a.addr, w.Addrs()...)
		time.Sleep(3 * time.Second)
		w.must(b.hinted(tx, last, b.appending("x")))
		wantIs(t, tx.Commit(w.ctx), participantlib.ErrUnknown)
		if n := a.store.Prepared(); n != 0 {
			t.Errorf("the initiator has %d prepared past the deadline", n)
		}
		w.wantSettled("", b)
	})
}
