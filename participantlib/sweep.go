package participantlib

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/branch"
	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	sweepInterval = 100 * time.Millisecond
	// The leader announces outcomes; asking is for when that went astray.
	firstAsk = 500 * time.Millisecond
	askAgain = 200 * time.Millisecond
	// lateGrace is how long past the deadline a caller waits for the outcome.
	lateGrace = 5 * time.Second
)

// sweep does all that goes by the clock, so that no transaction needs a timer.
func (c *Client) sweep() {
	defer close(c.swept)
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.rejoined:
			c.ask(c.review(true))
		case <-ticker.C:
			c.ask(c.review(false))
		}
	}
}

// review enforces deadlines, and returns the transactions to ask about.
func (c *Client) review(askAll bool) (ask []txn.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	clusterNow, _ := c.sender.Now()
	now := time.Now()
	for id, s := range c.txns {
		if askAll && s.answer.Verdict == txn.InDoubt {
			s.answer = txn.Answer{} // so report it anew: another recovery may have lost the report
		}
		if !s.answer.Final() && (askAll || !now.Before(s.askAt)) {
			ask, s.askAt = append(ask, id), now.Add(askAgain)
		}
		for _, w := range s.watchers {
			if !w.giveUp.IsZero() && now.After(w.giveUp) {
				w.wake.Raise()
			}
		}
		if clusterNow >= id.Deadline() {
			c.expire(s)
		}
	}
	for id := range c.aborted {
		if clusterNow >= id.Deadline() {
			delete(c.aborted, id)
		}
	}
	return ask
}

// expire ends what has not voted. The rest is the cluster's to decide.
func (c *Client) expire(s *state) {
	for _, w := range slices.Clone(s.watchers) {
		if w.tx != nil && w.tx.phase == open {
			_ = w.tx.fail(ReasonDeadline, nil)
			c.unwatch(w) // the handle may have been abandoned
		}
	}
	for _, b := range s.branches {
		if b.machine.State != branch.Voted {
			b.act(b.machine.Fail(), ReasonDeadline, nil)
		}
	}
}

// ask goes to every member, since any of them can give a final answer.
func (c *Client) ask(ids []txn.ID) {
	for chunk := range slices.Chunk(ids, txn.MaxRefs) {
		q := new(wire.Query)
		for i := range chunk {
			q.Txns = append(q.Txns, chunk[i][:])
		}
		c.sender.Tell(wire.Append(nil, q))
	}
}
