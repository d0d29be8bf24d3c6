package testnet

import "time"

// Line is the narrowest part of a path. The zero value has no limit.
type Line struct {
	// Name tells lines apart: paths with the same one share its rate and queue.
	Name string
	// Rate is in bits a second, headers included.
	Rate float64
	// Queue is the longest that a packet waits for its turn. Past it, it is lost.
	Queue time.Duration
	// MTU is the largest UDP payload that passes.
	MTU int
}

// Shape returns the line that a packet takes. Calls never overlap.
type Shape func(from, to string) Line

// headers is the size of the IPv4 and UDP headers.
const headers = 28

// SetShape applies to the packets sent from now on. nil removes all limits.
func (n *Network) SetShape(s Shape) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.shape = s
}

// Overflows returns the number of packets that were lost at a full queue.
func (n *Network) Overflows() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.overflows
}

// enqueueLocked returns the time until a packet has passed its line.
func (n *Network) enqueueLocked(from, to string, size int) (wait time.Duration, drop bool) {
	if n.shape == nil {
		return 0, false
	}
	line := n.shape(from, to)
	if drop = line.MTU > 0 && size > line.MTU; drop || line.Rate == 0 {
		return 0, drop
	}
	if wait = max(0, time.Until(n.lines[line.Name])); wait > line.Queue {
		n.overflows++
		return 0, true
	}
	wait += time.Duration(float64(8*(size+headers)) / line.Rate * float64(time.Second))
	n.lines[line.Name] = time.Now().Add(wait)
	return wait, false
}
