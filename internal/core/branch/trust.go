package branch

import "time"

const (
	// A conflict weighs as much as this many commits, and three close together end the trust.
	conflictWeight = 40
	distrustAbove  = 2 * conflictWeight

	firstDistrust = time.Second
	lastDistrust  = 64 * time.Second
	// forgivenAfter commits in a row, the next distrust is short again.
	forgivenAfter = 1000
)

// Trust says whether a participant should act on hints. They pay while conflicts are
// rare. In a deadlock, an early voter keeps its locks for a round of replication, and a
// last callee has lent what is then taken back. So where hinted branches keep losing
// conflicts, the participant ignores hints for a while, and for longer each time. Each new
// try costs too, so there is none while the other branches keep losing conflicts.
//
// The zero value trusts. Times are on any one clock.
type Trust struct {
	doubt   int           // from 0 to distrustAbove
	commits int           // since the last conflict
	pause   time.Duration // of the last distrust; 0 once that is forgiven
	until   time.Duration // when it ends

	plainDoubt int // like doubt, for the branches that did not prepare on a hint
}

// Holds reports whether to act on a hint now.
func (t *Trust) Holds(now time.Duration) bool { return now >= t.until }

// Committed notes the commit of a branch that prepared on a hint.
func (t *Trust) Committed() {
	t.doubt = max(t.doubt-1, 0)
	if t.commits++; t.commits == forgivenAfter {
		t.pause = 0
	}
}

// Conflicted notes that such a branch's transaction has lost a conflict.
func (t *Trust) Conflicted(now time.Duration) {
	if t.commits = 0; !t.Holds(now) {
		return // it prepared before the distrust began
	}
	if t.doubt += conflictWeight; t.doubt > distrustAbove {
		t.pause = min(max(4*t.pause, firstDistrust), lastDistrust)
		t.doubt, t.until = distrustAbove, now+t.pause // so one more conflict renews it
	}
}

// PlainCommitted notes the commit of a branch that did not prepare on a hint.
func (t *Trust) PlainCommitted() { t.plainDoubt = max(t.plainDoubt-1, 0) }

// PlainConflicted notes that such a branch has lost a conflict. That can only prolong a distrust.
func (t *Trust) PlainConflicted(now time.Duration) {
	if t.plainDoubt += conflictWeight; t.plainDoubt > distrustAbove {
		if t.plainDoubt = distrustAbove; !t.Holds(now) {
			t.until = max(t.until, now+firstDistrust)
		}
	}
}
