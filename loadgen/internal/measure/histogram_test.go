package measure

import (
	"math"
	"testing"
	"time"

	"golang.org/x/sys/unix"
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

func TestClockAgreesWithTheKernel(t *testing.T) {
	var kernel unix.Timespec
	before := Now()
	err := unix.ClockGettime(runtimeClock, &kernel)
	const slack = 50 * time.Microsecond
	if at, after := time.Duration(kernel.Nano()), Now(); err != nil || at < before-slack || at > after+slack {
		t.Errorf("the kernel says %v between %v and %v (%v)", at, before, after, err)
	}
}
