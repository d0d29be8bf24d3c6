package checker

import (
	"slices"
	"time"
)

// Verdict is what a member says of a transaction.
type Verdict string

// The verdicts. No other is true of a cluster that has had no disaster.
const (
	SaidCommitted    Verdict = "committed"
	SaidAborted      Verdict = "aborted"
	SaidOptCommitted Verdict = "opt-committed" // a guess, which may turn out wrong
	SaidForgotten    Verdict = "forgotten"
)

// Answer is what one member said of a transaction: asked or unasked, to anybody,
// and whether or not it arrived. A leader, a follower and a deposed leader are
// held to the same rules.
type Answer struct {
	Member  string        `json:"member"`
	At      time.Duration `json:"at"` // on the clock of Txn.Start
	Txn     string        `json:"id"`
	Verdict Verdict       `json:"verdict"`
	// Branches are those for which a commit holds, if the member listed them.
	Branches []uint64 `json:"branches,omitempty"`
}

// answers treats a member's final answer like a report from Commit: it must agree
// with all others, and a commit must be stored, and ordered before all that begin
// later. Each transaction is reported at most once.
func (c *check) answers() {
	first := map[string]Answer{} // the first final answer, or the first that listed branches
	reported := map[string]bool{}
	for _, a := range c.Answers {
		if reported[a.Txn] {
			continue
		}
		found := len(c.found)
		switch a.Verdict {
		case SaidCommitted:
			c.finalAnswer(a, Committed, first)
		case SaidAborted:
			c.finalAnswer(a, Aborted, first)
		case SaidOptCommitted:
			c.requireAsked(a)
		case SaidForgotten:
		default:
			c.report(FalseAnswer, []string{a.Txn}, "%s said at %v that %s is %s", a.Member, a.At, a.Txn, a.Verdict)
		}
		reported[a.Txn] = len(c.found) > found
	}
}

func (c *check) requireAsked(a Answer) {
	if c.writer(a.Txn) < 0 {
		c.report(FalseAnswer, []string{a.Txn},
			"%s said at %v that %s, which never asked to commit, is %s", a.Member, a.At, a.Txn, a.Verdict)
	}
}

func (c *check) finalAnswer(a Answer, outcome Outcome, first map[string]Answer) {
	if outcome == Committed {
		c.requireAsked(a)
	}
	i, earlier := c.writer(a.Txn), first[a.Txn]
	switch {
	case i < 0:
		return
	case earlier.Verdict != "" && earlier.Verdict != a.Verdict:
		c.report(TwoOutcomes, []string{a.Txn}, "%s said at %v that %s is %s, and %s at %v that it is %s",
			earlier.Member, earlier.At, a.Txn, earlier.Verdict, a.Member, a.At, a.Verdict)
		return
	case c.told[i] != Unknown && c.told[i] != outcome:
		c.report(TwoOutcomes, []string{a.Txn},
			"%s was reported %v, but %s said at %v that it is %s", a.Txn, c.told[i], a.Member, a.At, a.Verdict)
		return
	case len(earlier.Branches) == 0:
		first[a.Txn] = a
	case len(a.Branches) > 0 && !slices.Equal(earlier.Branches, a.Branches):
		c.report(TwoOutcomes, []string{a.Txn}, "%s committed with the branches %x, says %s, and with %x, says %s",
			a.Txn, earlier.Branches, earlier.Member, a.Branches, a.Member)
	}
	if c.told[i] = outcome; outcome == Committed {
		c.ended[i] = min(c.ended[i], a.At)
	}
}
