// Package measure holds the clock, histograms and counters of a run. All of
// them take constant memory, and adding to them takes no lock.
package measure

import (
	"encoding/json"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"
)

// Millis is a duration that JSON shows as a number of milliseconds.
type Millis time.Duration

// Float returns the milliseconds, to the microsecond.
func (m Millis) Float() float64 { return float64(time.Duration(m).Microseconds()) / 1000 }

// MarshalJSON writes [Millis.Float].
func (m Millis) MarshalJSON() ([]byte, error) { return json.Marshal(m.Float()) }

func (m Millis) String() string { return time.Duration(m).String() }

// LiveHeap returns the bytes that the last garbage collection found in use.
func LiveHeap() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// Meter counts what the parties in one process do.
type Meter struct {
	Hold    Histogram // from a branch's first lock until its locks are lent or freed
	Late    Histogram // by how much injected delays overshoot
	Syncs   atomic.Int64
	Packets atomic.Int64 // only those that pass a delay or a filter

	counters sync.Map // of *atomic.Int64, by name
}

// Counter returns the counter for an event that only some protocol has.
func (m *Meter) Counter(name string) *atomic.Int64 {
	c, _ := m.counters.LoadOrStore(name, new(atomic.Int64))
	return c.(*atomic.Int64)
}

// Reading is what a [Meter] counted over some time.
type Reading struct {
	Hold, Late     Buckets
	Syncs, Packets int64
	Counts         map[string]int64
}

// Take returns what was counted since the last call.
func (m *Meter) Take() Reading {
	counts := map[string]int64{}
	for name, c := range m.counters.Range {
		counts[name.(string)] = c.(*atomic.Int64).Swap(0)
	}
	return Reading{m.Hold.Take(), m.Late.Take(), m.Syncs.Swap(0), m.Packets.Swap(0), counts}
}

// Merge adds a reading from another process.
func (m *Meter) Merge(r Reading) {
	m.Hold.Merge(r.Hold)
	m.Late.Merge(r.Late)
	m.Syncs.Add(r.Syncs)
	m.Packets.Add(r.Packets)
	for name, n := range r.Counts {
		m.Counter(name).Add(n)
	}
}

// Write makes a Meter a boltfile.Disk. bbolt syncs twice in a write transaction:
// its data pages, and then its meta page.
func (m *Meter) Write(_ string, synced bool, write func() error) error {
	if synced {
		m.Syncs.Add(2)
	}
	return write()
}
