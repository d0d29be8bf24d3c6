package simtest

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/testnet"
)

// weather decides the fate of each packet. Every fault in it ends by itself, but
// for a fall of the MTU.
type weather struct {
	mu      sync.Mutex
	rng     *rand.Rand
	delay   time.Duration
	blocked map[[2]string]time.Time // from one address to another, until
	sent    map[string]int          // packets, by address

	stormUntil time.Time
	loss       float64
	jitter     time.Duration // reorders packets

	bandwidth float64               // of each machine's uplink; 0 is no limit
	narrow    map[[2]string]*narrow // from one address to another
	mtu       int
}

// narrow is a line that some paths share for a time.
type narrow struct {
	testnet.Line
	until time.Time
}

func newWeather(n *testnet.Network, s shape, rng *rand.Rand) *weather {
	w := &weather{
		rng: rng, delay: s.netDelay, bandwidth: s.bandwidth, mtu: 1472,
		blocked: map[[2]string]time.Time{}, sent: map[string]int{}, narrow: map[[2]string]*narrow{},
	}
	n.SetRoute(w.route)
	n.SetShape(w.line)
	return w
}

func (w *weather) route(from, to string) (delay time.Duration, drop bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sent[from]++
	now := time.Now()
	if now.Before(w.blocked[[2]string{from, to}]) {
		return 0, true
	}
	if now.Before(w.stormUntil) {
		return w.delay + time.Duration(w.rng.Int64N(int64(w.jitter)+1)), w.rng.Float64() < w.loss
	}
	return w.delay, false
}

func (w *weather) line(from, to string) testnet.Line {
	w.mu.Lock()
	defer w.mu.Unlock()
	line := testnet.Line{Name: from, Rate: w.bandwidth, Queue: 100 * time.Millisecond}
	if n := w.narrow[[2]string{from, to}]; n != nil && time.Now().Before(n.until) {
		line = n.Line
	}
	line.MTU = w.mtu
	return line
}

func (w *weather) packetsFrom(machines []*machine) (n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range machines {
		n += w.sent[m.addr]
	}
	return n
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

// throttle puts all that any of from sends to any of to through one queue.
func (w *weather) throttle(d time.Duration, from, to []*machine, rate float64, queue time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := &narrow{testnet.Line{Name: from[0].addr + to[0].addr, Rate: rate, Queue: queue}, time.Now().Add(d)}
	for _, a := range from {
		for _, b := range to {
			w.narrow[[2]string{a.addr, b.addr}] = n
		}
	}
}

// lowerMTU drops larger packets from now on, and tells nobody.
func (w *weather) lowerMTU(mtu int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.mtu = min(w.mtu, mtu)
}
