package member

import (
	"time"

	"github.com/optcommit/optcommit/internal/base/latency"
)

// Histogram counts durations.
type Histogram struct {
	Count  uint64
	Sum    time.Duration
	Within map[time.Duration]uint64 // how many took at most that long
}

// Timings are what a member has measured since it started.
type Timings struct {
	// LogSyncs has the time of each write to the log, with its sync.
	LogSyncs Histogram
	// RoundTrips has QUIC's estimate for each other member, by name. It is
	// sampled about ten times a second while that member answers.
	RoundTrips map[string]Histogram
}

// Timings never waits for the disk.
func (m *Member[M]) Timings() Timings {
	t := Timings{LogSyncs: Histogram(m.store.Syncs()), RoundTrips: map[string]Histogram{}}
	servers := m.servers()
	m.peers.mu.Lock()
	defer m.peers.mu.Unlock()
	for _, s := range servers {
		if id := string(s.ID); id != m.self.id {
			t.RoundTrips[nameOf(id)] = Histogram(m.peers.roundTripsLocked(id).Read())
		}
	}
	return t
}

// roundTripsLocked goes by name, so that a count survives a member's move or replacement.
func (ps *peers) roundTripsLocked(id string) *latency.Counter {
	name := nameOf(id)
	if ps.roundTrips[name] == nil {
		ps.roundTrips[name] = new(latency.Counter)
	}
	return ps.roundTrips[name]
}
