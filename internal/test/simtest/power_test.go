package simtest

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

func (w *world) powerOn() {
	for _, m := range w.all() {
		m.powerOn()
	}
}

// A store that voted before its sync would let the transaction commit, and then
// lose its half.
func TestPowerLossBeforeThePrepareSyncLosesNoCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, shape{})
		w.stores[0].withDisk(func(d *disk) { d.stall(forever) })
		time.AfterFunc(voteTimeout/2, func() { w.stores[0].cutPower(0) })
		_, err := w.transact(w.ctx, w.initiator.running(), w.writeAll("hot"), false)
		time.Sleep(voteTimeout)
		w.audit()
		if !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("with one prepare record never synced, Commit returned %v", err)
		}
	})
}

// The cut comes at the instant at which Commit returns.
func TestReportedCommitSurvivesPowerLossEverywhere(t *testing.T) {
	for name, machines := range map[string]func(*world) []*machine{
		"all":     func(w *world) []*machine { return w.all() },
		"members": func(w *world) []*machine { return w.members() },
		"stores":  func(w *world) []*machine { return w.stores },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, shape{})
				id, err := w.transact(w.ctx, w.initiator.running(), w.writeAll("hot"), false)
				must(t, err)
				for _, m := range machines(w) {
					m.cutPower(time.Second)
				}
				w.audit()
				must(t, w.initiator.running().client.Outcome(w.ctx, id))
			})
		})
	}
}

// Had the store reported "applied", the cluster would forget the commit, and the
// prepare record that the power cut brings back would be rolled back.
func TestPowerLossBeforeTheCommitSyncLosesNoCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, shape{retention: 100 * time.Millisecond})
		p := w.initiator.running()
		id, err := w.transact(w.ctx, p, w.writeAll("hot"), false)
		must(t, err)
		w.stores[0].withDisk(func(d *disk) { d.stall(forever) })
		const untilForgotten = txnTimeout + 4*time.Second
		time.Sleep(untilForgotten)
		ctx, cancel := context.WithTimeout(w.ctx, time.Second)
		defer cancel()
		if err := p.client.WaitApplied(ctx, id); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("while the commit is not synced, WaitApplied returned %v", err)
		}
		w.stores[0].cutPower(0)
		w.audit()
		if !eventually(func() bool { return errors.Is(p.client.Outcome(w.ctx, id), participantlib.ErrForgotten) }) {
			t.Error("the commit is never forgotten, so the wait above shows nothing")
		}
	})
}

// The cut falls at each moment of a transaction's life in turn.
func TestPowerLossAtEveryStepOfACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, shape{})
		for after, committed := time.Duration(0), false; !committed; after += time.Millisecond {
			p := w.initiator.running()
			tx, record, err := w.work(w.ctx, p, w.writeAll("hot"))
			must(t, err)
			time.AfterFunc(after, func() { w.blackout(forever) })
			committed = w.commit(p.ctx, tx, record) == nil
			time.Sleep(time.Second)
			w.powerOn()
			w.audit()
		}
	})
}
