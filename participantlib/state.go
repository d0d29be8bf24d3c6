package participantlib

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/txn"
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
