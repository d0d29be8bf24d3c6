package decide

import (
	"container/heap"
	"slices"

	"github.com/optcommit/optcommit/internal/txn"
)

// noReason stands for a commit where a reason to abort is expected.
const noReason txn.Reason = 0

// deliberate runs a vote, a commit request or an abort request.
func (m *Machine) deliberate(from txn.Process, c *txn.Command) {
	r := m.open[c.Txn]
	if r == nil {
		if a := m.Answer(c.Txn); a.Verdict != txn.Pending {
			if a.Verdict == txn.InDoubt && m.base == nil {
				m.recall(c)
			}
			m.repeat(from, c, a)
			return
		}
		if r = m.admit(c.Txn); r == nil {
			return
		}
	}
	var reason txn.Reason
	switch {
	case c.Op == txn.OpAbort:
		reason = txn.Asked(c.Reason)
	case r.branches != nil && (r.dryRun != c.DryRun || !slices.Equal(r.branches, c.Branches)):
		reason = txn.ListsDiffer
	case r.branches == nil && len(m.open) > MaxOpen:
		reason = txn.Overloaded
	case c.Op == txn.OpCommit:
		r.branches, r.dryRun, r.initiator = c.Branches, c.DryRun, from
		m.prompt(r)
	default:
		r.branches, r.dryRun = c.Branches, c.DryRun
		reason = m.vote(r, c)
	}
	if reason != noReason {
		listed := r.branches
		m.decide(r, reason, from)
		if len(c.Branches) > 0 && !slices.Equal(listed, c.Branches) {
			m.repeat(0, c, txn.Answer{Verdict: txn.Aborted, Reason: reason})
		}
	} else if r.unvoted() == 0 && len(r.after) == 0 {
		m.decide(r, noReason, from)
	}
}

// admit opens a record for a pending transaction. A deadline that no participant
// would accept gets none, since its abort would have to be kept that long.
func (m *Machine) admit(id txn.ID) *record {
	if id.Deadline() > m.now+txn.MaxAhead {
		return nil
	}
	r := &record{id: id, opened: m.now}
	m.insert(r)
	return r
}

// repeat gives a known answer to those whom a command names.
func (m *Machine) repeat(from txn.Process, c *txn.Command, a txn.Answer) {
	if m.base == nil {
		m.effects = append(m.effects, Effect{Notice: txn.Notice{Txn: c.Txn, Answer: a}, branches: c.Branches, notify: everyone, also: [2]txn.Process{from}})
	}
}

// prompt has the branches of other processes prepared. That is a leader's job,
// on opt-delivery.
func (m *Machine) prompt(r *record) {
	var remote uint64
	for i, b := range r.branches {
		if b.Process != r.initiator {
			remote |= 1 << i
		}
	}
	if remote &= r.unvoted(); m.base != nil && r.initiator != 0 && remote != 0 {
		m.effects = append(m.effects, Effect{Notice: txn.Notice{Txn: r.id, Prepare: r.branches, DryRun: r.dryRun}, branches: r.branches, notify: remote})
	}
}

// vote counts a yes vote, or returns the reason to abort.
func (m *Machine) vote(r *record, c *txn.Command) txn.Reason {
	if !m.bind(c.Participant, c.Store) {
		return txn.WrongStore
	}
	bit := uint64(1) << txn.Find(r.branches, c.Nonce)
	if r.voted&bit != 0 {
		return noReason
	}
	r.voted |= bit
	if c.Wrote {
		r.wrote |= bit
	}
	if c.Lends {
		r.lends |= bit
	}
	for _, ref := range c.Refs {
		lender := m.open[ref.Txn]
		if lender == nil {
			a := m.Answer(ref.Txn)
			if a.Covers(ref.Nonce) {
				// Past its deadline, the lender may be forgotten before base gets here.
				if m.base != nil && (ref.Txn.Deadline() <= m.now || m.unsure[ref.Txn]) {
					m.unsure[r.id] = true
				}
				continue
			}
			if a.Verdict == txn.Pending {
				lender = m.admit(ref.Txn)
			}
		}
		if lender == nil || lender == r {
			return txn.LenderAborted
		}
		r.after, lender.borrowers = append(r.after, ref), append(lender.borrowers, r)
	}
	return noReason
}

// decide ends r, and then each borrower whose fate follows from that.
func (m *Machine) decide(r *record, reason txn.Reason, from txn.Process) {
	type ended struct {
		*record
		answer txn.Answer
	}
	queue := []ended{{r, m.conclude(r, reason, from)}}
	for ; len(queue) > 0; queue = queue[1:] {
		lender := queue[0]
		// A restored snapshot lists borrowers in another order.
		slices.SortFunc(lender.borrowers, func(a, b *record) int { return txn.Compare(a.id, b.id) })
		for _, b := range lender.borrowers {
			if b.place < 0 {
				continue
			}
			if m.unsure[lender.id] {
				m.unsure[b.id] = true
			}
			reason := noReason
			b.after = slices.DeleteFunc(b.after, func(ref txn.Ref) bool {
				if ref.Txn == lender.id && !lender.answer.Covers(ref.Nonce) {
					reason = txn.LenderAborted
				}
				return ref.Txn == lender.id
			})
			if reason != noReason || b.unvoted() == 0 && len(b.after) == 0 {
				queue = append(queue, ended{b, m.conclude(b, reason, 0)})
			}
		}
		lender.borrowers = nil
	}
}

// conclude records and announces one outcome.
func (m *Machine) conclude(r *record, reason txn.Reason, from txn.Process) txn.Answer {
	delete(m.open, r.id)
	heap.Remove(&m.deadlines, r.place)
	if reason == noReason && r.dryRun {
		reason = txn.Declined
	}
	a := txn.Answer{Verdict: txn.Aborted, Reason: reason}
	if reason == noReason {
		a = txn.Answer{Verdict: txn.Committed, Nonces: nonces(r.branches), Applied: r.wrote == 0}
	}
	if m.base != nil {
		m.guessed[r.id] = a
		if reason == noReason && r.lends != 0 && !m.unsure[r.id] {
			opt := txn.Answer{Verdict: txn.OptCommitted, Nonces: a.Nonces}
			m.effects = append(m.effects, Effect{Notice: txn.Notice{Txn: r.id, Answer: opt}, branches: r.branches, notify: r.lends})
		}
		return a
	}
	m.retain(r, a)
	m.effects = append(m.effects, Effect{
		Notice: txn.Notice{Txn: r.id, Answer: a}, Decided: true,
		branches: r.branches, notify: everyone, also: [2]txn.Process{r.initiator, from},
	})
	return a
}

func nonces(list []txn.Branch) []uint64 {
	out := make([]uint64, len(list))
	for i, b := range list {
		out[i] = b.Nonce
	}
	return out
}
