package commitserver

import (
	"time"

	"github.com/optcommit/optcommit/internal/base/latency"
	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

// Stats holds one member's figures, for metrics.
type Stats struct {
	// Commits and Aborts count the whole cluster's decisions since this member
	// was first ready, so a restart does not count the log again. Aborts has an
	// entry for every reason, such as "lender_aborted".
	Commits uint64
	Aborts  map[string]uint64

	// Confirmed counts the opt-commits that this member, as leader, announced
	// and then confirmed. ConfirmTime is the sum of the times in between, and
	// ConfirmedWithin their cumulative histogram.
	Confirmed       uint64
	ConfirmTime     time.Duration
	ConfirmedWithin map[time.Duration]uint64

	// Decisions has the time that each commit took while this member led: from the
	// arrival of its first vote or its commit request, until a majority had stored
	// the last vote. An early vote does not start the clock.
	Decisions member.Histogram
	// Timings are those of this member's disk and links.
	Timings member.Timings

	// The transactions that are now undecided; committed and not yet applied
	// everywhere; awaiting an operator; and remembered.
	Open, Owed, InDoubt, Retained int

	// Refused counts the connections that this member has refused or ended, with an
	// entry for every reason, such as "revoked".
	Refused map[string]uint64
}

// Stats takes constant time.
func (s *Server) Stats() Stats {
	s.rules.mu.Lock()
	state, t := s.rules.decided.Summary(), s.rules.tally.totals
	s.rules.mu.Unlock()
	confirmations := t.confirmations.Read()
	stats := Stats{
		Commits: t.commits, Aborts: map[string]uint64{},
		Confirmed: confirmations.Count, ConfirmTime: confirmations.Sum, ConfirmedWithin: confirmations.Within,
		Decisions: member.Histogram(t.decisions.Read()), Timings: s.member.Timings(),
		Open: state.Open, Owed: state.Owed, InDoubt: state.InDoubt, Retained: state.Retained,
	}
	stats.Refused = s.member.Refused()
	for reason, n := range t.aborts {
		if _, known := wire.Reason_name[int32(reason)]; known && reason != 0 || n > 0 {
			stats.Aborts[txn.ReasonName(txn.Reason(reason))] = n
		}
	}
	return stats
}

// startCounting comes after the replay of the log, and before anyone is told
// that the member is ready, so that what they do next is counted.
func (s *Server) startCounting() {
	s.rules.mu.Lock()
	defer s.rules.mu.Unlock()
	s.rules.tally.live = true
}

type totals struct {
	commits       uint64
	aborts        [32]uint64 // by reason; 0 takes any that do not fit
	confirmations latency.Counter
	decisions     latency.Counter
}

// tally counts the machines' effects. The mutex of rules guards it.
type tally struct {
	totals
	live      bool
	announced map[txn.ID]time.Time // opt-commits that await their decision

	// A leader's cluster time was stamp at stampedAt, which is zero on a follower.
	stamp     time.Duration
	stampedAt time.Time
}

// stamped is told each stamp that a leader gives. The messages of a frame share one.
func (t *tally) stamped(stamp time.Duration) {
	if stamp != t.stamp || t.stampedAt.IsZero() {
		t.stamp, t.stampedAt = stamp, time.Now()
	}
}

func (t *tally) count(effects []decide.Effect) {
	for i := 0; t.live && i < len(effects); i++ {
		switch e := &effects[i]; {
		case e.Verdict == txn.OptCommitted:
			t.announced[e.Txn] = time.Now()
		case e.Decided && e.Verdict == txn.Committed:
			t.commits++
			if at, ok := t.announced[e.Txn]; ok {
				delete(t.announced, e.Txn)
				t.confirmations.Add(time.Since(at))
			}
			if !t.stampedAt.IsZero() {
				t.decisions.Add(max(0, t.stamp-e.Opened+time.Since(t.stampedAt)))
			}
		case e.Decided && e.Verdict == txn.Aborted:
			delete(t.announced, e.Txn)
			if uint(e.Reason) < uint(len(t.aborts)) {
				t.aborts[e.Reason]++
			} else {
				t.aborts[0]++
			}
		}
	}
}
