package measure

import (
	"maps"
	"math"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"
)

// subBits splits each power of two into 128 buckets, so that the middle of a
// bucket is within 0.4% of every value in it.
const subBits = 7

// Histogram counts durations. The zero value is empty.
type Histogram struct {
	counts [(64 - subBits) << subBits]atomic.Int64
}

// Add counts d.
func (h *Histogram) Add(d time.Duration) {
	v := uint64(max(d, 0))
	shift := max(bits.Len64(v)-subBits-1, 0)
	h.counts[shift<<subBits+int(v>>shift)].Add(1)
}

func middle(bucket int) time.Duration {
	shift := max(bucket>>subBits-1, 0)
	return time.Duration(bucket-shift<<subBits)<<shift + (1<<shift)/2
}

// Buckets are the non-zero counts of a [Histogram].
type Buckets map[int]int64

// Take empties h and returns what it held.
func (h *Histogram) Take() Buckets {
	b := Buckets{}
	for i := range h.counts {
		if h.counts[i].Load() != 0 {
			b[i] = h.counts[i].Swap(0)
		}
	}
	return b
}

// Merge adds b to h.
func (h *Histogram) Merge(b Buckets) {
	for i, n := range b {
		h.counts[i].Add(n)
	}
}

// Spread summarises a distribution. It is zero for an empty one.
type Spread struct {
	P50 Millis `json:"p50"`
	P99 Millis `json:"p99"`
	Max Millis `json:"max"`
}

// Spread returns the nearest-rank percentiles.
func (b Buckets) Spread() Spread {
	var total int64
	for _, n := range b {
		total += n
	}
	order := slices.Sorted(maps.Keys(b))
	quantile := func(q float64) Millis {
		rank := int64(math.Ceil(q * float64(total)))
		for _, i := range order {
			if rank -= b[i]; rank <= 0 {
				return Millis(middle(i))
			}
		}
		return 0
	}
	return Spread{quantile(0.5), quantile(0.99), quantile(1)}
}

// Median returns the middle one of values, or the mean of the middle two.
func Median[T ~int64 | ~float64](values []T) T {
	if len(values) == 0 {
		return 0
	}
	s := slices.Sorted(slices.Values(values))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2
}
