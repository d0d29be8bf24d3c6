package member

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/wire"
)

const removedProblem = "removed from the cluster: stop this member, and delete its data directory"

// isListed reports whether the latest configuration in this member's log has id.
func (m *Member[M]) isListed(id string) bool {
	return slices.ContainsFunc(m.servers(), func(s raft.Server) bool { return string(s.ID) == id })
}

// removed reports whether this member has been taken out of its group. Its own log
// proves that only for a founder: a member that joins first gets the configurations
// from before its time, and one that was down never gets its removal.
func (m *Member[M]) removed() bool {
	return len(m.self.record().Founders) > 0 && len(m.servers()) > 0 && !m.isListed(m.self.id) ||
		m.peers.leaderOmitsSelf()
}

// leaderOmitsSelf reports whether a leader has just sent a roster without this member.
func (ps *peers) leaderOmitsSelf() bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range ps.all {
		if p.conn != nil && p.status.Leading && p.status.Roster != nil {
			return !slices.ContainsFunc(p.status.Roster.Servers, func(s *wire.Server) bool { return s.Id == ps.self.id })
		}
	}
	return false
}

// logRemoval says once that the member has been removed. It goes on running, since
// it may be wrong: a leader that is cut off can have an old configuration.
func (m *Member[M]) logRemoval() {
	for wait.Sleep(m.ctx, time.Second) {
		if m.removed() {
			m.config.Logger.Warn().Msg(removedProblem)
			return
		}
	}
}
