package decide

import (
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// gap is a stretch of cluster time whose log may be lost. A transaction with its
// deadline there may have been decided either way, so it is never presumed
// aborted: it is in doubt until an operator settles it.
type gap struct{ from, to time.Duration }

// ruling is an operator's decision of a transaction in a gap.
type ruling struct {
	commit bool
	only   []uint64 // the list's nonces, if some other branch is known to have voted early
}

// Leap moves cluster time over a gap, on recovery from a disaster.
func (m *Machine) Leap(to time.Duration) {
	m.gaps = append(m.gaps, gap{m.now, to})
	leap := to - m.now // which is no part of anything's age
	m.now = to
	for _, d := range m.owed.commits {
		d.decided += leap
	}
	for _, r := range m.inDoubt {
		r.opened += leap
	}
	for id, r := range m.open {
		r.borrowers, r.place, r.opened = nil, -1, r.opened+leap
		if r.dryRun {
			m.settled[id] = ruling{} // it could not have committed
		} else if r.branches != nil || len(r.early) > 0 {
			m.inDoubt[id] = r
		}
	}
	clear(m.open)
	m.deadlines = nil
	m.spare()
}

// spare keeps the known outcomes that have their deadlines in a gap. Dropped,
// they would be in doubt, and an operator could rule against them.
func (m *Machine) spare() {
	m.commits.spare(m.lost)
	m.aborts.spare(m.lost)
}

func (m *Machine) lost(deadline time.Duration) bool {
	return slices.ContainsFunc(m.gaps, func(g gap) bool { return g.from < deadline && deadline <= g.to })
}

// answerInGap answers for a transaction in a gap. Rulings are kept permanently, as there
// is no list of the branches that may yet ask.
func (m *Machine) answerInGap(id txn.ID) txn.Answer {
	r, settled := m.settled[id]
	switch {
	case !settled:
		return txn.Answer{Verdict: txn.InDoubt}
	case r.commit:
		return txn.Answer{Verdict: txn.Committed, Settled: true, Nonces: r.only}
	}
	return txn.Answer{Verdict: txn.Aborted, Reason: txn.Operator}
}

// doubted returns the record of a transaction that is in doubt, or nil.
func (m *Machine) doubted(id txn.ID) *record {
	if m.inDoubt[id] == nil && m.Answer(id).Verdict == txn.InDoubt && len(m.inDoubt) < MaxOpen {
		m.inDoubt[id] = &record{id: id, opened: m.now, place: -1}
	}
	return m.inDoubt[id]
}

// unlisted reports whether the list of a transaction in doubt is known, and lacks an early
// voter. A branch that only its store has reported has no process, and is no part of the list.
func (r *record) unlisted(e earlyVote) bool {
	return (r.voted != 0 || r.closer != 0) && !slices.Contains(r.branches, e.Branch)
}

// lenders returns those that a commit of r would depend on.
func (r *record) lenders() []txn.Ref {
	all := slices.Clone(r.after)
	for _, e := range r.early {
		if !r.unlisted(e) {
			all = append(all, e.after...)
		}
	}
	return all
}

// include returns the bit of a branch, listing it first if need be.
func (r *record) include(b txn.Branch) uint64 {
	i := txn.Find(r.branches, b.Nonce)
	if i >= 0 && r.branches[i].Process == 0 && b.Process != 0 { // the list has come after its store's report
		r.branches = slices.Clone(r.branches)
		r.branches[i] = b
	}
	if i < 0 && len(r.branches) == txn.MaxBranches {
		return 0
	} else if i < 0 {
		i, r.branches = len(r.branches), append(slices.Clip(r.branches), b)
	}
	return 1 << i
}

// doubt notes prepared branches for the operator to see.
func (m *Machine) doubt(c *txn.Command) {
	for _, ref := range c.Refs {
		if r := m.doubted(ref.Txn); r != nil {
			r.waiting |= r.include(txn.Branch{Participant: c.Participant, Nonce: ref.Nonce})
		}
	}
}

// noteLateVote keeps what a vote that is sent again tells of a transaction in doubt.
// The vote no longer counts: the lost log may hold an abort that came before it.
func (m *Machine) noteLateVote(c *txn.Command) {
	if !c.IsVote() {
		return
	}
	r := m.doubted(c.Txn)
	if r == nil {
		return
	} else if c.DryRun {
		// It could not have committed, unless by another try of a last call: see docs/repair.md.
		m.rule(c.Txn, false)
		return
	}
	if c.Op == txn.OpEarlyVote {
		known := slices.ContainsFunc(r.early, func(e earlyVote) bool { return e.Nonce == c.Nonce })
		if !known && len(r.early) < txn.MaxBranches {
			r.early = append(r.early, earlyVote{c.Branches[0], c.Wrote, c.Lends, c.Refs})
		}
		return
	}
	var bit uint64
	for _, b := range c.Branches {
		if included := r.include(b); b.Nonce == c.Nonce {
			bit = included
		}
	}
	if bit&^r.voted != 0 {
		r.voted, r.after = r.voted|bit, append(r.after, c.Refs...)
	}
}

// Ruled reports whether a transaction was in doubt, and has been settled.
func (m *Machine) Ruled(id txn.ID) bool {
	_, settled := m.settled[id]
	return settled
}

// CheckSettle says why a transaction may not be settled so, or returns nil.
func (m *Machine) CheckSettle(id txn.ID, commit bool) error {
	r := m.inDoubt[id]
	if r == nil {
		switch m.Answer(id).Verdict {
		case txn.InDoubt:
			return fmt.Errorf("no store has reported a prepared branch of transaction %s, so there is nothing to settle", id)
		case txn.Committed:
			return fmt.Errorf("transaction %s is not in doubt: it has committed", id)
		case txn.Aborted:
			return fmt.Errorf("transaction %s is not in doubt: it has aborted", id)
		default:
			return fmt.Errorf("transaction %s is not in doubt: only one whose outcome was lost in a disaster can be settled", id)
		}
	}
	for _, ref := range r.lenders() {
		if commit && m.inDoubt[ref.Txn] != nil {
			return fmt.Errorf("transaction %s borrowed from %s: settle that one first", id, ref.Txn)
		} else if a := m.Answer(ref.Txn); commit && a.Verdict == txn.Aborted {
			return fmt.Errorf("transaction %s borrowed from %s, which has aborted, so it cannot commit", id, ref.Txn)
		} else if commit && a.Verdict == txn.Committed && !a.Covers(ref.Nonce) { // another try of a last call won
			return fmt.Errorf("transaction %s borrowed from a branch that the commit of %s left out, "+
				"so it cannot commit", id, ref.Txn)
		}
	}
	return nil
}

func (m *Machine) settle(id txn.ID, commit bool) {
	if m.CheckSettle(id, commit) == nil {
		m.rule(id, commit)
	}
}

func (m *Machine) rule(id txn.ID, commit bool) {
	decision := ruling{commit: commit}
	if r := m.inDoubt[id]; commit && r != nil && slices.ContainsFunc(r.early, r.unlisted) {
		for _, b := range r.branches {
			if b.Process != 0 {
				decision.only = append(decision.only, b.Nonce)
			}
		}
	}
	delete(m.inDoubt, id)
	m.settled[id] = decision
}
