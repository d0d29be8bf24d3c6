package commitserver

import (
	"context"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

const (
	sweepInterval = 100 * time.Millisecond
	// healthySweeps is how long a preferred leader must stay ready, so that
	// clients have found it and a flapping one is left alone.
	healthySweeps = 20
)

// coordinate does what a leader does by the clock. It only ever makes requests.
func (s *Server) coordinate(ctx context.Context) {
	_ = s.Ready(ctx) // which starts the count, even if nobody else asks
	for sweeps := 1; wait.Sleep(ctx, sweepInterval); sweeps++ {
		s.rules.wakeSleepers()
		if sweeps%50 == 0 {
			s.rules.expireSubscriptions()
			s.warnOfRetention()
		}
		for _, c := range s.rules.sweep(s.config) {
			if err := s.member.Submit(c.Encode()); err != nil {
				s.config.Logger.Warn().Err(err).Msg("request not submitted")
				break // the next sweep finds it again
			}
		}
	}
}

func (r *rules) sweep(config Config) []*txn.Command {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.optimistic == nil {
		return nil
	}
	state := r.decided.Summary()
	requests, prepares := r.optimistic.Overdue(r.nowLocked(), decide.Patience{
		Since: r.since, VoteTimeout: config.VoteTimeout,
		Connected: func(p txn.Process) bool { return r.member.Connected(optdelivery.Sender(p)) },
	})
	r.sendLocked(prepares)
	if state.Retention != config.Retention || state.MaxRetained != config.MaxRetained {
		settings := &txn.Command{Op: txn.OpSettings, Retention: config.Retention, MaxRetained: config.MaxRetained}
		requests = append(requests, settings)
	}
	return requests
}

// warnOfRetention reports that the cap on retained commits has cut retention to almost
// nothing. A commit is kept until its deadline, so long timeouts can fill the cap.
func (s *Server) warnOfRetention() {
	var state decide.Summary
	s.rules.read(func(m *decide.Machine) { state = m.Summary() })
	if state.Commits > state.MaxRetained {
		s.rules.warnings.Warn().Int("commits", state.Commits).Int("max_retained", state.MaxRetained).
			Msg("commits that have not reached their deadlines fill the retention cap, so every client's commits " +
				"are forgotten a second after their deadlines: shorten the timeouts, or raise the cap")
	}
}

// preferLeader hands leadership to the preferred member.
func (s *Server) preferLeader(ctx context.Context) {
	preferred := s.config.PreferredLeader
	for healthy := 0; preferred != "" && preferred != s.config.Name && wait.Sleep(ctx, sweepInterval); {
		status := s.member.Status()
		fit := func(p member.Peer) bool { return p.Name == preferred && p.Voter && p.Ready }
		if !status.Leading || !slices.ContainsFunc(status.Members, fit) {
			healthy = 0
		} else if healthy++; healthy == healthySweeps {
			healthy = 0
			if err := s.member.TransferLeadership(ctx, preferred); err != nil {
				s.config.Logger.Warn().Err(err).Msg("the preferred leader did not take over")
			}
		}
	}
}
