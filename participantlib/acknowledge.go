package participantlib

import (
	"context"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/txn"
)

const (
	// ackPause lets acknowledgements, for which nobody waits, gather.
	ackPause     = 50 * time.Millisecond
	markInterval = time.Second
)

// acknowledge needs Client.mu. What is dropped here or fails later stays owed,
// and so comes round again.
func (p *participant) acknowledge(id BranchID) {
	if len(p.unreported) < 64*txn.MaxRefs {
		p.unreported = append(p.unreported, id)
		p.committed.Raise()
	}
}

// reportable keeps from a store's list what the cluster will accept in one report.
func (p *participant) reportable(ids []BranchID) []BranchID {
	ids = slices.DeleteFunc(ids, p.client.foreign)
	return ids[:min(len(ids), txn.MaxRefs)]
}

func (p *participant) applied(ids []BranchID) *txn.Command {
	return &txn.Command{Op: txn.OpApplied, Participant: p.name, Store: p.store, Refs: refs(ids)}
}

// report tells the cluster of commits, once the store vouches for them. It makes
// a last round on closing.
func (p *participant) report() {
	c := p.client
	for last := false; !last; wait.Sleep(p.closing, ackPause) {
		select {
		case <-p.closing.Done():
			last = true
		case <-p.committed:
		}
		c.mu.Lock()
		ids := p.unreported
		p.unreported = nil
		c.mu.Unlock()
		for chunk := range slices.Chunk(ids, txn.MaxRefs) {
			ctx, cancel := context.WithTimeout(p.ctx, storeTimeout)
			durable, err := p.backend.Durable(ctx, chunk)
			cancel()
			p.warn(err, "commits not verified; retrying")
			if durable = p.reportable(durable); err == nil && len(durable) > 0 {
				c.mu.Lock()
				c.offer(p.applied(durable))
				c.mu.Unlock()
			}
		}
	}
}

// clearMarks deletes a mark only once "applied" is def-delivered: until then the
// cluster may ask for proof of the commit again.
func (p *participant) clearMarks(m Marker) {
	for more := false; more || wait.Sleep(p.closing, markInterval) && p.marksDue.Await(p.closing); {
		more = p.clearSomeMarks(p.closing, m)
	}
	for more := p.client.rig != nil; more; { // a test's cluster has no later process to do it
		more = p.clearSomeMarks(p.ctx, m)
	}
}

func (p *participant) clearSomeMarks(ctx context.Context, m Marker) (more bool) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	ids, err := m.Marked(ctx, txn.MaxRefs)
	if ids = p.reportable(ids); err == nil && len(ids) > 0 {
		if err = p.client.deliver(ctx, p.applied(ids)); err == nil {
			err = m.Unmark(ctx, ids)
		}
	}
	p.warn(err, "marks not cleared; retrying")
	return err == nil && len(ids) == txn.MaxRefs
}
