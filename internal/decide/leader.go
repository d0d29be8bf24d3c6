package decide

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/txn"
)

// Patience says when a leader gives up on a vote.
type Patience struct {
	Since       time.Duration // cluster time at which it began to lead
	VoteTimeout time.Duration
	Connected   func(txn.Process) bool
}

// Overdue is for a machine that runs ahead. It returns the aborts that the leader
// should request, and the prepares that it should send again. It decides nothing.
// Waiting counts from the start of the term, so failover alone aborts nothing.
func (m *Machine) Overdue(now time.Duration, p Patience) (aborts []*txn.Command, prepares []Effect) {
	m.Advance(m.now)
	var due []*record
	for _, r := range m.open {
		if r.branches == nil || r.unvoted() != 0 {
			if r.opened <= p.Since || now-r.opened >= p.VoteTimeout/8 {
				due = append(due, r)
			}
		}
	}
	slices.SortFunc(due, func(a, b *record) int { return txn.Compare(a.id, b.id) })
	for _, r := range due {
		waited, reason := now-max(r.opened, p.Since), noReason
		for i, b := range r.branches {
			if r.unvoted()>>i&1 == 1 && waited >= p.VoteTimeout/2 && !p.Connected(b.Process) {
				reason = txn.ProcessGone
			}
		}
		if reason == noReason && waited >= p.VoteTimeout {
			reason = txn.VoteMissing
		}
		if reason != noReason {
			aborts = append(aborts, &txn.Command{Op: txn.OpAbort, Txn: r.id, Reason: reason})
		} else {
			m.prompt(r)
		}
	}
	return aborts, m.effects
}
