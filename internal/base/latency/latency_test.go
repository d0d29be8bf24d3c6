package latency

import (
	"testing"
	"time"
)

func TestBucketsAreCumulativeAndIncludeTheirBounds(t *testing.T) {
	var c Counter
	for _, d := range []time.Duration{0, time.Millisecond, time.Millisecond + 1, time.Hour} {
		c.Add(d)
	}
	h := c.Read()
	if h.Count != 4 || h.Sum != time.Hour+2*time.Millisecond+1 {
		t.Errorf("count %d and sum %v", h.Count, h.Sum)
	}
	for bound, want := range map[time.Duration]uint64{
		500 * time.Microsecond: 1, time.Millisecond: 2, 2500 * time.Microsecond: 3, 5 * time.Second: 3,
	} {
		if h.Within[bound] != want {
			t.Errorf("%d within %v, want %d", h.Within[bound], bound, want)
		}
	}
}

func BenchmarkAdd(b *testing.B) {
	var c Counter
	for began := time.Now(); b.Loop(); {
		c.Add(time.Since(began))
	}
}
