package participantlib

import (
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

func TestVerdictFromANewerVersionChangesNothing(t *testing.T) {
	c := &Client{txns: map[txn.ID]*state{}}
	tx := c.newTx(txn.NewID(1, time.Second), 0)
	c.watch(tx.id, &tx.watcher)
	c.hear(tx.id, txn.Answer{Verdict: txn.InDoubt + 1}, nil)
	if err := tx.usable(); err != nil || !tx.waiting() {
		t.Errorf("the handle takes it for an outcome: %v", err)
	}
}
