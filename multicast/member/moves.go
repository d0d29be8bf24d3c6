package member

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
)

// Members that restart at new addresses cannot change Raft's configuration until
// they have a leader. So while a member does not answer at its listed address, its
// peers also try the one in Config.Peers, and the one that it gave when it called
// them. If they keep reaching it in that way at the address that it advertises, it
// says so in its status, and the leader lists it there.

// moveAfter is well beyond the time for which such a link outlives its need.
const moveAfter = 5 * time.Second

// moves finds out whether this member should be listed at another address.
type moves struct {
	id, advertised string

	mu      sync.Mutex
	callers int       // peers that are connected by way of the advertised address
	since   time.Time // when that began to hold with another address listed; zero if it does not
}

func (v *moves) count(change int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.callers += change
}

func (v *moves) review(servers []raft.Server) {
	elsewhere := slices.ContainsFunc(servers, func(s raft.Server) bool {
		return string(s.ID) == v.id && s.Address != raftAddress(v.id, v.advertised)
	})
	v.mu.Lock()
	defer v.mu.Unlock()
	if !elsewhere || v.callers == 0 {
		v.since = time.Time{}
	} else if v.since.IsZero() {
		v.since = time.Now()
	}
}

// movedTo returns the address at which to list this member, or "" for no change.
func (v *moves) movedTo() string {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.since.IsZero() || time.Since(v.since) < moveAfter {
		return ""
	}
	return v.advertised
}

// recordMoves has a leader list members at the addresses that they have moved to.
func (m *Member[M]) recordMoves() {
	for wait.Sleep(m.ctx, 5*transport.PingInterval) {
		if m.raft.State() != raft.Leader {
			continue
		}
		for _, s := range m.servers() {
			addr := m.peers.movedTo(s.Address)
			if string(s.ID) == m.self.id {
				addr = m.moves.movedTo()
			}
			if moved := raftAddress(string(s.ID), addr); transport.CheckAddress(addr) == nil && moved != s.Address {
				err := m.relist(s, moved)
				m.config.Logger.Info().Err(err).Str("member", nameOf(string(s.ID))).Str("address", addr).
					Msg("listing a member at its new address")
			}
		}
	}
}

// relist changes the address of a member, unless it has been changed or removed.
func (m *Member[M]) relist(s raft.Server, to raft.ServerAddress) error {
	ctx, cancel := context.WithTimeout(m.ctx, changeLimit)
	defer cancel()
	return m.change(ctx, func() raft.Future {
		if !slices.Contains(m.servers(), s) {
			return m.raft.GetConfiguration() // no change
		}
		return m.raft.AddNonvoter(s.ID, to, 0, changeLimit) // a voter stays one
	})
}
