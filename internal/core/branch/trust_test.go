package branch

import (
	"testing"
	"time"
)

// trusted returns the share of a minute's branches that act on their hints, if one in
// every so many of those loses a conflict.
func trusted(every int) float64 {
	var trust Trust
	const all = 12_000
	hinted := 0
	for i := range all {
		now := time.Minute * time.Duration(i) / all
		if !trust.Holds(now) {
			continue
		}
		if hinted++; hinted%every == 0 {
			trust.Conflicted(now)
		} else {
			trust.Committed()
		}
	}
	return float64(hinted) / all
}

func TestHintsAreIgnoredWhereConflictsAreCommonAndOnlyThere(t *testing.T) {
	if rare, common := trusted(100), trusted(15); rare != 1 || common > 0.05 || common == 0 {
		t.Errorf("with rare conflicts %.2f are used, and with common ones %.2f", rare, common)
	}
}

func TestDistrustIsShortAgainAfterALongCalm(t *testing.T) {
	trust := Trust{pause: lastDistrust}
	for range forgivenAfter {
		trust.Committed()
	}
	for range 3 {
		trust.Conflicted(0)
	}
	if trust.Holds(firstDistrust-1) || !trust.Holds(firstDistrust) {
		t.Errorf("%+v", trust)
	}
}

func TestDistrustLastsWhileOtherBranchesLoseConflicts(t *testing.T) {
	for commitsBetween, lasts := range map[int]bool{20: true, 60: false} {
		var calm, burnt Trust
		for range 3 {
			burnt.Conflicted(0)
		}
		now := time.Duration(0)
		for ; now < 10*time.Second; now += 100 * time.Millisecond {
			for range commitsBetween {
				burnt.PlainCommitted()
			}
			burnt.PlainConflicted(now)
			calm.PlainConflicted(now)
		}
		if burnt.Holds(now) == lasts || !burnt.Holds(now+time.Second) || !calm.Holds(now) {
			t.Errorf("with one conflict in %d: %+v, and with no distrust before: %+v", commitsBetween, burnt, calm)
		}
	}
}
