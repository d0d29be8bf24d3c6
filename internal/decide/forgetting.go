package decide

import (
	"time"

	"github.com/optcommit/optcommit/internal/txn"
)

// debt is a commit that some writer has yet to report applied. It outlives the
// horizon, because that writer would roll back on "forgotten".
type debt struct {
	decided  time.Duration
	branches []txn.Branch
	owing    uint64
}

// Answer returns what is known of a transaction. A final answer is a stable
// fact, so a member that lags may give it.
func (m *Machine) Answer(id txn.ID) txn.Answer {
	kept := m
	if m.base != nil {
		if a, ok := m.guessed[id]; ok {
			return a
		}
		kept = m.base
	}
	if m.open[id] != nil {
		return txn.Answer{}
	}
	if d := kept.debts[id]; d != nil {
		return txn.Answer{Verdict: txn.Committed, Nonces: nonces(d.branches)}
	}
	if tail, ok := kept.commits.find(id); ok {
		return txn.Answer{Verdict: txn.Committed, Nonces: readNonces(tail), Applied: true}
	}
	if tail, ok := kept.aborts.find(id); ok {
		return txn.Answer{Verdict: txn.Aborted, Reason: txn.Reason(tail[0])}
	}
	switch deadline := id.Deadline(); {
	case deadline > m.now:
		return txn.Answer{}
	case kept.lost(deadline):
		return kept.ruling(id)
	case deadline <= kept.horizon:
		return txn.Answer{Verdict: txn.Forgotten}
	}
	return txn.Answer{Verdict: txn.Aborted, Reason: txn.Deadline}
}

func (m *Machine) retain(r *record, a txn.Answer) {
	if a.Verdict == txn.Aborted {
		m.aborts.add(r.id, byte(a.Reason), nil)
		return
	}
	m.commits.add(r.id, byte(len(a.Nonces)), a.Nonces)
	if r.wrote != 0 {
		m.debts[r.id] = &debt{decided: m.now, branches: r.branches, owing: r.wrote}
	}
}

func (m *Machine) applied(c *txn.Command) {
	if store, bound := m.stores[c.Participant]; !bound || store != c.Store {
		return
	}
	for _, ref := range c.Refs {
		if d := m.debts[ref.Txn]; d != nil {
			m.forgive(ref.Txn, d, func(b txn.Branch) bool { return b.Nonce == ref.Nonce && b.Participant == c.Participant })
		}
	}
}

func (m *Machine) forgive(id txn.ID, d *debt, paid func(txn.Branch) bool) {
	for i, b := range d.branches {
		if paid(b) {
			d.owing &^= 1 << i
		}
	}
	if d.owing == 0 {
		delete(m.debts, id)
	}
}

// forget moves the horizon on, and drops what lies behind it.
func (m *Machine) forget() {
	if n := len(m.gaps); n > 0 && m.now-m.gaps[n-1].to < m.retention {
		return // the leap must not cost what the survivor does know
	}
	for end, ok := m.aborts.oldest(); ok && end <= m.now; end, ok = m.aborts.oldest() {
		m.aborts.dropOldest()
	}
	m.horizon = max(m.horizon, m.now-m.retention)
	for end, ok := m.commits.oldest(); ok; end, ok = m.commits.oldest() {
		if end > m.horizon && (m.commits.count <= m.maxRetained || end > m.now) {
			break
		}
		m.horizon = max(m.horizon, end)
		m.commits.dropOldest()
	}
}
