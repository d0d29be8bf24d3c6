package history

import (
	"testing"
	"time"
)

func at(reign uint16, seconds int) Position {
	return Position{reign, time.Duration(seconds) * time.Second}
}

func TestJudge(t *testing.T) {
	h := From(5 * time.Second)
	for _, p := range []Position{at(7, 6), at(7, 20), at(9, 21), at(9, 30)} {
		h.Append(p)
	}
	h = Decode(h.Encode())
	for _, c := range []struct {
		what    string
		p       Position
		current bool
		want    Verdict
	}{
		{"no position", at(0, 99), true, Holds},
		{"too old to tell", at(3, 5), true, Holds},
		{"within an earlier reign", at(7, 20), true, Holds},
		{"within the last reign", at(9, 25), true, Holds},
		{"past the end of an earlier reign", at(7, 22), false, Lost},
		{"an unknown reign that the log has passed", at(3, 10), false, Lost},
		{"ahead of a member that lags", at(9, 31), false, Behind},
		{"a reign that has yet to come", at(3, 40), false, Behind},
		{"the same, of a log that is current", at(3, 40), true, Lost},
	} {
		if got := h.Judge(c.p, c.current); got != c.want {
			t.Errorf("%s: got %d, want %d", c.what, got, c.want)
		}
	}
}

func TestForgottenReignsAreNotTakenForLost(t *testing.T) {
	var h History
	var all []Position
	for i := range 3 * maxReigns {
		all = append(all, at(h.NewReign(), i+1))
		if !h.Append(all[i]) {
			t.Fatalf("reign %d has the ID of the one before", i)
		}
	}
	for _, p := range all {
		if h.Judge(p, true) != Holds {
			t.Errorf("%v is not held", p)
		}
	}
	if len(h.reigns) != maxReigns {
		t.Errorf("%d reigns are kept", len(h.reigns))
	}
}
