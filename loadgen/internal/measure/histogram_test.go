package measure

import (
	"math"
	"testing"
	"time"
)

func TestPercentilesAreWithinHalfAPercent(t *testing.T) {
	for _, unit := range []time.Duration{1, time.Microsecond, time.Second, math.MaxInt64 / 1000} {
		var child, parent Meter
		for i := range time.Duration(1000) {
			child.Hold.Add((i + 1) * unit)
		}
		parent.Merge(child.Take())
		s := parent.Take().Hold.Spread()
		for want, got := range map[time.Duration]Millis{500 * unit: s.P50, 990 * unit: s.P99, 1000 * unit: s.Max} {
			if math.Abs(float64(got)/float64(want)-1) > 0.005 {
				t.Errorf("got %v, want %v", got, want)
			}
		}
		if left := child.Take().Hold.Spread(); left != (Spread{}) {
			t.Errorf("Take left %v", left)
		}
	}
}
