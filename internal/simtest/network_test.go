package simtest

import (
	"math/rand/v2"
	"sync"
	"time"
)

// weather decides the fate of each packet. Every fault in it ends by itself.
type weather struct {
	mu      sync.Mutex
	rng     *rand.Rand
	delay   time.Duration
	blocked map[[2]string]time.Time // from one address to another, until

	stormUntil time.Time
	loss       float64
	jitter     time.Duration // reorders packets
}

func (w *weather) route(from, to string) (delay time.Duration, drop bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	if now.Before(w.blocked[[2]string{from, to}]) {
		return 0, true
	}
	if now.Before(w.stormUntil) {
		return w.delay + time.Duration(w.rng.Int64N(int64(w.jitter)+1)), w.rng.Float64() < w.loss
	}
	return w.delay, false
}

func (w *weather) storm(d time.Duration, loss float64, jitter time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stormUntil, w.loss, w.jitter = time.Now().Add(d), loss, jitter
}

// block drops what any of from sends to any of to.
func (w *weather) block(d time.Duration, from, to []*machine) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, a := range from {
		for _, b := range to {
			w.blocked[[2]string{a.addr, b.addr}] = time.Now().Add(d)
		}
	}
}

func (w *weather) partition(d time.Duration, a, b []*machine) {
	w.block(d, a, b)
	w.block(d, b, a)
}
