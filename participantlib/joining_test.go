package participantlib_test

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/participantlib"
)

// The guest's own request for an abort is lost, so the receipt is the only word of it.
func TestReceiptOfAGuestThatFailedAbortsTheTransaction(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.write("half", a)
		token, err := tx.Token()
		w.must(err)
		w.mute(b.addr, w.Addrs()...)
		guest, err := b.JoinWith(w.ctx, token, participantlib.JoinOptions{})
		w.must(err)
		guest.Rollback()
		_ = tx.AddReceipt(guest.Receipt()) // a caller may overlook this error
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRequested)
		w.wantSettled("", a)
	})
}

// The cluster would keep no record of such a transaction, so its branches could
// keep their locks for ever.
func TestTokenThatThisClusterCannotDecideIsRefused(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n, cluster := w.node(""), w.Servers[0].Status().Group
		join := func(id txn.ID) error {
			raw := wire.Append(nil, &wire.Token{Txn: id[:], Started: 1, Call: 1})
			_, err := n.JoinWith(w.ctx, "oc1."+base64.RawURLEncoding.EncodeToString(raw), participantlib.JoinOptions{})
			return err
		}
		w.must(join(txn.NewID(cluster, time.Minute)))
		for want, id := range map[string]txn.ID{
			"is from cluster":      txn.NewID(cluster+1, time.Minute),
			"the timeout limit is": txn.NewID(cluster, time.Hour),
		} {
			if err := join(id); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want an error with %q", err, want)
			}
		}
	})
}
