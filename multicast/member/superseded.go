package member

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// stopIfSuperseded stops a member of a group that has been recovered without it, before
// the old members can elect a leader of their own. It needs the recovered group to
// answer at one of the old addresses, so it is a safety net and no guarantee.
func (m *Member[M]) stopIfSuperseded() {
	asked := map[string]time.Time{}
	for wait.Sleep(m.ctx, m.config.ElectionTimeout/4) {
		// The configuration is read before the stamp: a member that is joining
		// has none until it has restored the recovered state.
		servers := m.servers()
		for _, s := range servers {
			id, addr := splitAddress(s.Address)
			if !m.peers.reachesAnother(s.Address) || time.Since(asked[id]) < time.Second {
				continue
			}
			asked[id] = time.Now()
			w, err := m.peers.probe(m.ctx, nameOf(id), addr, probePatience)
			if err == nil && w.Group == m.Group() && time.Duration(w.Stamp)-m.stamp() > wire.GapLeap/2 &&
				!slices.ContainsFunc(servers, func(s raft.Server) bool { return string(s.ID) == w.Member }) {
				m.stop(fmt.Errorf("data directory %s is from before the cluster was recovered, says member %s: "+
					"start with an empty one, and add the member again", m.config.Dir, nameOf(id)))
			}
		}
	}
}

// reachesAnother reports whether another member than the listed one is at an address.
func (ps *peers) reachesAnother(a raft.ServerAddress) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.all[a]; p != nil {
		r, ok := errors.AsType[*transport.Refusal](p.problem)
		return ok && r.Code == wire.Code_CODE_OTHER_MEMBER
	}
	return false
}
