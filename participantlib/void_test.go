package participantlib_test

import (
	"context"
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

func TestACommitThatAsksAgainStillReportsAVoidReply(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.begin()
		token := w.tokenWith(tx, participantlib.Last)
		try := func(text string) string {
			receipt, err := a.serveHinted(token, a.appending(text))
			w.must(err)
			return receipt
		}
		w.cut(app.addr, w.Addrs()...)
		try("1") // commits, and its reply is lost
		time.Sleep(time.Second)
		w.must(tx.AddReceipt(try("2")))

		hurried, cancel := context.WithTimeout(w.ctx, 100*time.Millisecond)
		defer cancel()
		wantIs(t, tx.Commit(hurried), context.DeadlineExceeded)
		w.heal()
		w.must(app.Outcome(w.ctx, tx.ID()))
		wantIs(t, tx.Commit(w.ctx), participantlib.ErrUnknown)
		w.wantSettled("1", a)
	})
}
