// Package latency counts durations in fixed buckets, for metrics.
package latency

import (
	"slices"
	"time"
)

// bounds run from a local network to a struggling distant quorum.
var bounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second,
}

// Counter is empty as a zero value, and can be copied. It has no lock: each
// owner counts under a mutex that it holds anyway.
type Counter struct {
	buckets [len(bounds) + 1]uint64 // the last is for what exceeds every bound
	sum     time.Duration
}

// Add counts one duration.
func (c *Counter) Add(d time.Duration) {
	i, _ := slices.BinarySearch(bounds[:], d)
	c.buckets[i]++
	c.sum += d
}

// Histogram is a reading of a Counter.
type Histogram struct {
	Count  uint64
	Sum    time.Duration
	Within map[time.Duration]uint64 // how many took at most that long
}

// Read returns what has been counted so far.
func (c *Counter) Read() Histogram {
	h := Histogram{Sum: c.sum, Within: make(map[time.Duration]uint64, len(bounds))}
	for i, n := range c.buckets {
		if h.Count += n; i < len(bounds) {
			h.Within[bounds[i]] = h.Count
		}
	}
	return h
}
