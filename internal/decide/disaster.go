package decide

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/txn"
)

// gap is a stretch of cluster time whose log may be lost. A transaction with its
// deadline there may have been decided either way, so it is never presumed
// aborted: it is in doubt until an operator settles it.
type gap struct{ from, to time.Duration }

// Leap moves cluster time over a gap, on recovery from a disaster.
func (m *Machine) Leap(to time.Duration) {
	m.gaps = append(m.gaps, gap{m.now, to})
	m.now = to
	for id, r := range m.open {
		r.borrowers, r.place = nil, -1
		if r.dryRun {
			m.settled[id] = false // it could not have committed
		} else if r.branches != nil {
			m.doubts[id] = r
		}
	}
	clear(m.open)
	m.deadlines = nil
}

func (m *Machine) lost(deadline time.Duration) bool {
	return slices.ContainsFunc(m.gaps, func(g gap) bool { return g.from < deadline && deadline <= g.to })
}

// ruling answers for a transaction in a gap. Rulings are kept for good, as there
// is no list of the branches that may yet ask.
func (m *Machine) ruling(id txn.ID) txn.Answer {
	commit, settled := m.settled[id]
	switch {
	case !settled:
		return txn.Answer{Verdict: txn.InDoubt}
	case commit:
		return txn.Answer{Verdict: txn.Committed, Settled: true}
	}
	return txn.Answer{Verdict: txn.Aborted, Reason: txn.Operator}
}

// doubt notes prepared branches for the operator to see.
func (m *Machine) doubt(c *txn.Command) {
	for _, ref := range c.Refs {
		r := m.doubts[ref.Txn]
		if r == nil {
			if m.Answer(ref.Txn).Verdict != txn.InDoubt || len(m.doubts) >= MaxOpen {
				continue
			}
			r = &record{id: ref.Txn, opened: m.now, place: -1}
			m.doubts[ref.Txn] = r
		}
		i := txn.Find(r.branches, ref.Nonce)
		if i < 0 && len(r.branches) < txn.MaxBranches {
			i = len(r.branches)
			r.branches = append(slices.Clip(r.branches), txn.Branch{Participant: c.Participant, Nonce: ref.Nonce})
		}
		if i >= 0 {
			r.waiting |= 1 << i
		}
	}
}

// settle is allowed only for a transaction that is shown as in doubt.
func (m *Machine) settle(id txn.ID, commit bool) {
	if m.doubts[id] != nil {
		delete(m.doubts, id)
		m.settled[id] = commit
	}
}
