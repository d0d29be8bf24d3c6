package commitserver

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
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

	// The transactions that are now undecided; committed and not yet applied
	// everywhere; awaiting an operator; and remembered.
	Open, Owed, InDoubt, Retained int
}

// Stats takes constant time.
func (s *Server) Stats() Stats {
	s.rules.mu.Lock()
	state, t := s.rules.decided.Summary(), s.rules.tally.totals
	s.rules.mu.Unlock()
	stats := Stats{
		Commits: t.commits, Aborts: map[string]uint64{},
		ConfirmTime: t.confirmTime, ConfirmedWithin: map[time.Duration]uint64{},
		Open: state.Open, Owed: state.Owed, InDoubt: state.InDoubt, Retained: state.Retained,
	}
	for reason, n := range t.aborts {
		if _, known := wire.Reason_name[int32(reason)]; known && reason != 0 || n > 0 {
			stats.Aborts[txn.ReasonName(txn.Reason(reason))] = n
		}
	}
	for i, n := range t.confirmed {
		if stats.Confirmed += n; i < len(confirmBounds) {
			stats.ConfirmedWithin[confirmBounds[i]] = stats.Confirmed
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

// confirmBounds run from a fast local disk to a struggling distant quorum.
var confirmBounds = [...]time.Duration{
	250 * time.Microsecond, 500 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond,
	250 * time.Millisecond, 500 * time.Millisecond, time.Second, 2500 * time.Millisecond,
}

type totals struct {
	commits     uint64
	aborts      [32]uint64 // by reason; 0 takes any that do not fit
	confirmed   [len(confirmBounds) + 1]uint64
	confirmTime time.Duration
}

// tally counts the machines' effects. The mutex of rules guards it.
type tally struct {
	totals
	live      bool
	announced map[txn.ID]time.Time // opt-commits that await their decision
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
				took := time.Since(at)
				bucket, _ := slices.BinarySearch(confirmBounds[:], took)
				t.confirmed[bucket]++
				t.confirmTime += took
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
