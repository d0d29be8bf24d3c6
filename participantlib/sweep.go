package participantlib

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	sweepInterval = 100 * time.Millisecond
	// The leader announces outcomes; asking is for when that went astray.
	firstAsk = 500 * time.Millisecond
	askAgain = 200 * time.Millisecond
	// lateGrace is how long past the deadline a caller waits for the outcome.
	lateGrace = 5 * time.Second

	// One sweep asks about minAsks transactions, and two more for each of the last
	// sweep's that has been answered. Questions that bring nothing would otherwise fill
	// a slow path, and hold up the votes that must come before the answers.
	minAsks = 100
	maxAsks = 4 * txn.MaxRefs
	// queryIDs keeps a query small enough to share its frame with a backlog.
	queryIDs = 128
)

// sweep does all that goes by the clock, so that no transaction needs a timer. It
// sleeps while the client knows of no transaction.
func (c *Client) sweep() {
	defer close(c.swept)
	timer := time.NewTimer(sweepInterval)
	defer timer.Stop()
	var asked []*state
	for {
		woken, rejoined := false, false
		select {
		case <-c.ctx.Done():
			return
		case <-c.rejoined:
			rejoined = true
		case <-c.sweepDue:
			woken = true
		case <-timer.C:
		}
		var more bool
		if asked, more = c.review(asked, woken, rejoined); more {
			timer.Reset(sweepInterval)
		}
		ids := make([]txn.ID, len(asked))
		for i, s := range asked {
			ids[i] = s.id
		}
		c.ask(ids)
	}
}

// wakeSweepLocked follows each new entry of c.txns or c.aborted.
func (c *Client) wakeSweepLocked() {
	if c.sweepAsleep {
		c.sweepAsleep = false
		c.sweepDue.Raise()
	}
}

// review enforces deadlines. It returns the transactions to ask about, given those of
// the last time, and whether another sweep is needed.
func (c *Client) review(asked []*state, woken, rejoined bool) (ask []*state, more bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	budget := minAsks + 2*len(slices.DeleteFunc(asked, func(s *state) bool { return !s.answer.Final() }))
	if budget = min(budget, maxAsks); rejoined {
		budget = maxAsks
		for _, p := range c.participants {
			p.subscribeLocked()
			p.wake.Raise()
		}
	}
	if len(c.txns) > 0 {
		_ = c.sender.Ready(ended) // so the links do not rest, and the members know that this process is alive
	}
	clusterNow, _ := c.sender.Now()
	now := time.Now()
	var guests []*state
	spent := map[bool]int{} // first questions have a budget of their own
	for id, s := range c.txns {
		if rejoined {
			s.askAt = now
			if s.answer.Verdict == txn.InDoubt {
				s.answer = txn.Answer{} // so report it anew: another recovery may have lost the report
			}
		}
		if c.vetLocked(s) && !s.answer.Final() && !now.Before(s.askAt) && spent[s.asked] < budget {
			spent[s.asked]++
			c.remindLocked(s)
			ask, s.asked, s.askAt = append(ask, s), true, now.Add(askAgain)
		}
		for _, w := range s.watchers {
			if !w.giveUp.IsZero() && (now.After(w.giveUp) || s.origin.lost != nil) {
				w.wake.Raise()
			}
		}
		if clusterNow >= id.Deadline() {
			c.endUnvotedLocked(s, ReasonDeadline, nil)
		} else if s.hangsOnInitiator(now) {
			guests = append(guests, s)
		}
	}
	c.checkInitiatorsLocked(guests, now)
	for id := range c.aborted {
		if clusterNow >= id.Deadline() {
			delete(c.aborted, id)
		}
	}
	// The sweep that a transaction has woken may come after its end. Another follows,
	// or a client that runs short ones in turn would be woken for each.
	c.sweepAsleep = !woken && len(c.txns)+len(c.aborted) == 0
	return ask, !c.sweepAsleep
}

// remindLocked multicasts the reminder, if there is one. A list waits while the cluster
// is out of reach, since a prepared branch would keep its locks until that is back.
func (c *Client) remindLocked(s *state) {
	r := s.reminder
	if r == nil || r.Op == txn.OpCommit && c.sender.Ready(ended) != nil || !c.offer(r) {
		return
	}
	s.reminder = nil
	if r.Op == txn.OpCommit { // the leader sends no prepare to the sender of a list
		c.prepare(s.id, r.Branches, false)
	}
}

// endUnvotedLocked ends what has not voted. The rest is the cluster's to decide.
func (c *Client) endUnvotedLocked(s *state, reason Reason, cause error) {
	for _, w := range slices.Clone(s.watchers) {
		if w.tx != nil && w.tx.phase == open {
			_ = w.tx.fail(reason, cause)
			if !w.tx.last.sent || !w.waiting() { // after a last call, Commit needs the outcome
				c.unwatch(w) // the handle may have been abandoned
			}
		}
	}
	for _, b := range s.branches {
		// The cluster knows the deadline, but not that an early voter's initiator is gone.
		if b.machine.State != branch.Voted || b.machine.Early && reason != ReasonDeadline {
			b.act(b.machine.Fail(), reason, cause)
		}
	}
}

// ask goes to every member, since any of them can give a final answer.
func (c *Client) ask(ids []txn.ID) {
	for chunk := range slices.Chunk(ids, queryIDs) {
		q := new(wire.Query)
		for i := range chunk {
			q.Txns = append(q.Txns, chunk[i][:])
		}
		c.sender.Tell(wire.Append(nil, q))
	}
}
