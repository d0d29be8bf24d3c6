package decide

import (
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// remembered answers for a transaction that is not open at cluster time now.
func (m *Machine) remembered(id txn.ID, now time.Duration) txn.Answer {
	if c := m.owed.commits[id]; c != nil {
		return txn.Answer{Verdict: txn.Committed, Nonces: nonces(c.branches)}
	}
	if tail, ok := m.commits.find(id); ok {
		return txn.Answer{Verdict: txn.Committed, Nonces: readNonces(tail), Applied: true}
	}
	if tail, ok := m.aborts.find(id); ok {
		return txn.Answer{Verdict: txn.Aborted, Reason: txn.Reason(tail[0])}
	}
	switch deadline := id.Deadline(); {
	case deadline > now:
		return txn.Answer{}
	case m.lost(deadline):
		return m.answerInGap(id)
	case deadline <= m.horizon:
		return txn.Answer{Verdict: txn.Forgotten}
	}
	return txn.Answer{Verdict: txn.Aborted, Reason: txn.Deadline}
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
