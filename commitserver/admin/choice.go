package admin

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

// choice is the member that a survey found best.
type choice struct {
	addr     string
	view     Status
	patience time.Duration // for a handshake with it
	usable   bool          // for a change: it leads, and the seeds are of one cluster
}

// choice needs a survey that had an answer, as do status and checkOneCluster.
func (s *survey) choice() choice {
	view := s.status()
	return choice{s.best().addr, view, s.patience(), view.Leading && s.checkOneCluster() == nil}
}

func (s *survey) status() Status {
	status := decodeStatus(s.best().report)
	if !status.Leading {
		status.BestSurvivor = s.bestBy(keptIndex).report.Member
	}
	for _, t := range s.targets {
		a := Answer{Address: t.addr, Member: t.report.GetMember(), Cluster: t.report.GetCluster()}
		if t.report != nil {
			a.Kept = keptIndex(t.report)
		} else {
			a.Problem = t.err.Error()
		}
		status.Answers = append(status.Answers, a)
	}
	return status
}

// keptIndex makes do with the applied index of a member of the first release.
func keptIndex(r *wire.StatusReport) uint64 {
	if r.Kept == nil {
		return r.Applied
	}
	return *r.Kept
}

// best returns the member to use, or nil if none has answered. One that has just
// restarted may have the best log, and have applied none of it.
func (s *survey) best() *target {
	if s.purpose == forStatus {
		return s.bestBy(keptIndex)
	}
	return s.bestBy((*wire.StatusReport).GetApplied)
}

func (s *survey) bestBy(index func(*wire.StatusReport) uint64) (best *target) {
	better := func(a, b *wire.StatusReport) bool {
		switch {
		case a.Recoveries != b.Recoveries:
			return a.Recoveries > b.Recoveries
		case a.Leading != b.Leading:
			return a.Leading
		}
		return index(a) > index(b)
	}
	cluster := s.cluster()
	for _, t := range s.targets {
		if t.report != nil && t.report.Cluster == cluster && (best == nil || better(t.report, best.report)) {
			best = t
		}
	}
	return best
}

// cluster returns the one that the caller means: of the seeds' clusters, the one
// with the most answers.
func (s *survey) cluster() (chosen string) {
	answers := map[string]int{}
	for _, t := range s.targets {
		if t.report != nil {
			answers[t.report.Cluster]++
		}
	}
	for _, t := range s.targets {
		if t.seed && t.report != nil && answers[t.report.Cluster] > answers[chosen] {
			chosen = t.report.Cluster
		}
	}
	return chosen
}

func (s *survey) reachedFromSeed(cluster string) bool {
	return slices.ContainsFunc(s.targets, func(t *target) bool { return t.seed && t.report.GetCluster() == cluster })
}

func lists(r *wire.StatusReport, addr string) bool {
	return slices.ContainsFunc(r.Members, func(m *wire.MemberReport) bool { return m.Address == addr })
}

// checkOneCluster fails if the seeds leave in doubt which cluster is meant. Another
// cluster at the address of a member does not: that member must stay removable.
func (s *survey) checkOneCluster() error {
	best := s.best()
	for _, t := range s.targets {
		if t.seed && t.report != nil && t.report.Cluster != best.report.Cluster && !lists(best.report, t.addr) {
			return fmt.Errorf("the members are of different clusters: %s is in %s, and %s is in %s; "+
				"give the addresses of one cluster", best.addr, best.report.Cluster, t.addr, t.report.Cluster)
		}
	}
	return nil
}

// problems is the end of an error's text: a line for each address that failed.
func (s *survey) problems() string {
	var lines []string
	for _, t := range s.targets {
		if t.err != nil {
			lines = append(lines, fmt.Sprintf("\n  %s: %v", t.addr, t.err))
		}
	}
	slices.Sort(lines)
	if lines == nil {
		return ""
	}
	return ":" + strings.Join(lines, "")
}
