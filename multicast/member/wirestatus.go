package member

import (
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

func (m *Member[M]) wireStatus(rosterKnown uint64) *wire.Status {
	m.mu.Lock()
	s := &wire.Status{Leading: m.term != nil, Stamp: int64(m.replica.stamp), StampAge: int64(time.Since(m.replica.stampedAt)), Applied: m.replica.index}
	if m.term != nil {
		s.StampAge = int64(m.term.now()) - s.Stamp
	}
	m.mu.Unlock()
	s.Ready = m.problem(s.Leading) == ""
	roster := new(wire.Roster)
	for _, server := range m.servers() {
		id, addr := splitAddress(server.Address)
		roster.Servers = append(roster.Servers, &wire.Server{Id: id, Address: addr})
	}
	if roster.Version = wire.Digest(wire.Append(nil, roster)); roster.Version != rosterKnown {
		s.Roster = roster
	}
	return s
}
