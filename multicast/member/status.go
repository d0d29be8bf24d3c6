package member

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// Status is one member's view of itself and its group.
type Status struct {
	Name    string
	Group   uint64 // the group's identity; 0 until it is founded or joined
	Leading bool   // elected and caught up
	Leader  string // the leader's name, if known
	Term    uint64
	Applied uint64        // the index of the last log entry applied
	Now     time.Duration // cluster time at that entry
	Version int           // of the protocol, in force
	Senders int           // connected to this member
	Problem string        // why the member is not ready; empty if it is
	Members []Peer
}

// Peer is a member as another sees it. The figures are up to 100 ms old.
type Peer struct {
	Name      string
	Address   string
	Voter     bool
	Reachable bool
	Ready     bool
	Applied   uint64
	Version   int    // the newest that it speaks; 0 if it has not been reached
	Problem   string // why it is not reachable

	id    string
	heard time.Time
}

// Status returns the present view.
func (m *Member[M]) Status() Status {
	own := m.wireStatus()
	_, leader := m.raft.LeaderWithID()
	s := Status{
		Name: m.config.Name, Group: m.self.record().Group, Leading: own.Leading,
		Leader: nameOf(string(leader)), Term: m.raft.CurrentTerm(), Applied: own.Applied, Now: time.Duration(own.Stamp),
		Senders: m.sessions.count(), Problem: m.problem(own.Leading),
	}
	s.Version = m.Version()
	m.peers.mu.Lock()
	defer m.peers.mu.Unlock()
	for _, server := range m.servers() {
		id, addr := splitAddress(server.Address)
		view := Peer{id: id, Name: nameOf(id), Address: addr, Voter: server.Suffrage == raft.Voter}
		if id == m.self.id {
			view.Reachable, view.Ready, view.Applied, view.heard = true, own.Ready, own.Applied, time.Now()
			view.Version = wire.Newest
		} else if p := m.peers.linkLocked(server.Address); p != nil {
			view.Reachable = p.conn != nil && time.Since(p.heard) < 5*transport.PingInterval+m.config.ElectionTimeout
			view.Ready, view.Applied, view.heard = view.Reachable && p.status.Ready, p.status.Applied, p.heard
			view.Version = int(p.speaks)
			if errors.Is(p.problem, context.DeadlineExceeded) || errors.Is(p.problem, os.ErrDeadlineExceeded) {
				view.Problem = "no answer"
			} else if p.problem != nil {
				view.Problem = p.problem.Error()
			}
		}
		s.Members = append(s.Members, view)
	}
	return s
}

func (m *Member[M]) problem(leading bool) string {
	_, leader := m.raft.LeaderWithID()
	switch {
	case m.ctx.Err() != nil:
		return "stopped"
	case leading:
		return ""
	case m.self.record().Group == 0 && !m.self.joining.Load():
		return "waiting for the other founding members"
	case m.removed():
		return removedProblem
	case !m.isListed(m.self.id):
		return "waiting to be added to the cluster"
	case leader == "":
		return "no leader"
	case string(leader) == m.self.id || !m.peers.keepingUp():
		return "catching up with the log"
	}
	return ""
}
