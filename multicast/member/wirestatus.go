package member

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/wire"
)

func (m *Member[M]) servers() []raft.Server { return m.raft.GetConfiguration().Configuration().Servers }

// nowLocked returns cluster time on a leader, and an estimate of it on a follower.
func (m *Member[M]) nowLocked() time.Duration {
	if m.reign != nil {
		return m.reign.now()
	}
	return m.replica.stamp + m.replica.clock().Sub(m.replica.stampedAt)
}

// logStatus says where the member stands in the log. It includes the history unless
// that is still at the version known, which it then updates.
func (m *Member[M]) logStatus(known *uint64) *wire.Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := m.replica
	s := &wire.Status{Stamp: int64(r.stamp), StampAge: int64(m.nowLocked() - r.stamp), Applied: r.index}
	s.InForce = r.version.Load()
	if m.reign != nil {
		s.Leading, s.Reign = true, uint32(m.reign.id)
	}
	if known != nil && *known != r.historyVersion {
		s.History, *known = r.history.Encode(), r.historyVersion
	}
	return s
}

// wireStatus is the status for this member's own use.
func (m *Member[M]) wireStatus() *wire.Status {
	s := m.logStatus(nil)
	s.Ready = m.problem(s.Leading) == ""
	return s
}

// statusFor is the status for a sender or a peer. Only the session's writer calls it.
func (m *Member[M]) statusFor(to *session, rosterKnown uint64) *wire.Status {
	if to.peer {
		s := m.wireStatus()
		s.Sighting = &wire.Sighting{Run: m.self.start.run, Term: m.raft.CurrentTerm(), Applied: s.Applied}
		s.MovedTo = m.moves.movedTo()
		if s.Leading && !m.isListed(to.from) { // so it learns of its removal
			s.Roster = m.roster()
		}
		return s
	}
	s := m.logStatus(&to.historyKnown)
	s.Ready = m.problem(s.Leading) == ""
	if roster := m.roster(); roster.Version != rosterKnown {
		s.Roster = roster
	}
	return s
}

func (m *Member[M]) roster() *wire.Roster {
	roster := new(wire.Roster)
	for _, server := range m.servers() {
		id, addr := splitAddress(server.Address)
		roster.Servers = append(roster.Servers, &wire.Server{Id: id, Address: addr})
	}
	roster.Version = wire.Digest(wire.Append(nil, roster))
	return roster
}
