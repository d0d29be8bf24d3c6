package participantlib

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// state is what this process knows of one transaction. It lasts as long as it has
// a branch or a watcher. All of it is guarded by Client.mu.
type state struct {
	id           txn.ID
	initiator    uint64       // its process, from a token; 0 if that is unknown, or is this process
	reminder     *txn.Command // to be multicast if the transaction is still pending at askAt
	closedFor    txn.Process  // the initiator, if this process has closed the list for it
	answer       txn.Answer   // the latest, but for opt-commit
	branches     []*Branch    // oldest first, until the store has finished them
	watchers     []*watcher   // among them, every handle that is open
	began        time.Time    // when this process first knew of it
	origin       origin
	asked        bool          // the sweep has asked about it
	askAt        time.Time     // when to ask the cluster next, unless the answer is final
	slot         bool          // it was begun here, and holds one of Client.slots
	timesInDoubt int           // how often the answer has gone from pending to in doubt
	turnEnded    chan struct{} // if not nil, a handle waits for its turn; see endTurn
}

// watcher is a claim on a state, by a handle or a caller who awaits the outcome.
type watcher struct {
	state  *state
	wake   wait.Signal
	tx     *Tx       // if it is a handle's
	giveUp time.Time // if set, wake is raised from then on
	local  bool      // of a commit, it also awaits the branches in this process
}

// waiting reports whether w has yet to get what it awaits.
func (w *watcher) waiting() bool {
	s := w.state
	return s.answer.Verdict == txn.Pending || w.local && s.answer.Verdict == txn.Committed && len(s.branches) > 0
}

func (c *Client) watch(id txn.ID, w *watcher) {
	s := c.txns[id]
	if s == nil {
		now := time.Now()
		s = &state{id: id, began: now, askAt: now.Add(firstAsk), origin: origin{unproved: w.tx == nil}}
		c.txns[id] = s
		c.wakeSweepLocked()
	}
	w.state, s.watchers = s, append(s.watchers, w)
}

// unwatch may be called twice.
func (c *Client) unwatch(w *watcher) {
	s := w.state
	if i := slices.Index(s.watchers, w); i >= 0 {
		s.watchers = slices.Delete(s.watchers, i, i+1)
		s.endTurn()
		c.tidy(s)
	}
}

func (c *Client) dropBranch(b *Branch) {
	s := b.tx.state
	s.branches = slices.DeleteFunc(s.branches, func(other *Branch) bool { return other == b })
	if len(s.branches) == 0 {
		s.wakeReady()
		c.tidy(s)
	}
}

func (c *Client) tidy(s *state) {
	if len(s.branches)+len(s.watchers) == 0 && c.txns[s.id] == s {
		delete(c.txns, s.id)
		if s.slot {
			<-c.slots
		}
	}
}

func (s *state) wakeReady() {
	for _, w := range s.watchers {
		if !w.waiting() {
			w.wake.Raise()
		}
	}
}

func (s *state) find(nonce uint64) *Branch {
	if s != nil {
		if i := slices.IndexFunc(s.branches, func(b *Branch) bool { return b.machine.Nonce == nonce }); i >= 0 {
			return s.branches[i]
		}
	}
	return nil
}

// receive takes one frame from a member.
func (c *Client) receive(payloads [][]byte) {
	var lenders []Lender
	c.mu.Lock()
	for _, payload := range payloads {
		var w wire.Notice
		if c.sender == nil || w.UnmarshalVT(payload) != nil {
			continue
		}
		if p := c.participants[w.GetStanding().GetParticipant()]; p != nil && p.store == w.Standing.Store {
			p.hearStandingLocked(w.Standing)
		}
		c.hearPresenceLocked(w.Presence)
		if len(w.Txn) == 0 {
			continue
		}
		if n, err := txn.DecodeNotice(&w); err != nil {
			c.config.Logger.Warn().Err(err).Msg("malformed notice from a member")
		} else if n.Prepare != nil {
			c.prepare(n.Txn, n.Prepare, n.DryRun)
		} else {
			lenders = c.hear(n.Txn, n.Answer, lenders)
		}
	}
	c.mu.Unlock()
	for _, l := range lenders {
		l.Lend()
	}
}

// hear takes an answer, and appends the branches that should lend.
func (c *Client) hear(id txn.ID, a txn.Answer, lenders []Lender) []Lender {
	if a.Verdict <= txn.Pending || a.Verdict > txn.InDoubt {
		return lenders // from a newer version, and no outcome
	}
	s := c.txns[id]
	if a.Verdict == txn.Aborted && (s == nil || !s.slot) {
		c.aborted[id] = Reason(a.Reason)
		c.wakeSweepLocked()
	}
	if s == nil {
		return lenders
	}
	newlyInDoubt := a.Verdict == txn.InDoubt && s.answer.Verdict == txn.Pending
	if newlyInDoubt {
		s.timesInDoubt++
	}
	// A member that is further on may have forgotten what another still tells.
	if a.Verdict != txn.OptCommitted && (!s.answer.Final() || a.Verdict == txn.Committed && !s.answer.Applied) {
		s.answer = a
	} else if a.Verdict == txn.Forgotten && s.answer.Verdict == txn.Committed {
		s.answer.Applied = true
	}
	for _, b := range s.branches {
		if a.Final() && b.machine.State == branch.Voted {
			b.learnFrom(a)
		}
		actions := b.machine.Hear(a)
		if l, ok := b.work.(Lender); ok && actions&branch.Lend != 0 {
			lenders = append(lenders, l)
		}
		if newlyInDoubt && b.machine.State == branch.Voted {
			b.participant.reportDoubt(b.ID())
		}
		b.act(actions, 0, nil)
	}
	for _, w := range s.watchers {
		if w.tx != nil && w.tx.phase == open && a.Verdict == txn.Aborted && w.tx.failure == nil {
			w.tx.failure = &AbortError{ID: ID(id), Reason: Reason(a.Reason)}
		}
	}
	s.wakeReady()
	s.endTurn()
	return lenders
}
