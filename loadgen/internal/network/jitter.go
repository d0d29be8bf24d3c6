package network

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

// jitter varies the delays of one socket's packets. As in a switch's queue, those on
// one path keep their order: QUIC would take a packet that is overtaken for lost.
type jitter struct {
	mu   sync.Mutex
	last map[int]time.Duration // when the latest packet for each port is due
}

// spacing covers the time between reading the clock here and in [Line.After].
const spacing = 5 * time.Microsecond

func (j *jitter) add(delay, most time.Duration, port int) time.Duration {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.last == nil {
		j.last = map[int]time.Duration{}
	}
	now := measure.Now()
	j.last[port] = max(now+delay+rand.N(most), j.last[port]+spacing)
	return j.last[port] - now
}
