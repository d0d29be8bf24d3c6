package testnet

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"time"
)

// hosts is what a socket's machine supplies beside the network. The transport asks
// a socket for the time and for addresses if the socket offers them.
type hosts struct {
	mu       sync.Mutex
	resolver Resolver
	clocks   map[string]clock // by socket address
}

// clock read shown when the true time was at, and has run at rate since.
type clock struct {
	at, shown time.Time
	rate      float64
}

func (c clock) read() time.Time {
	if c.at.IsZero() {
		return time.Now()
	}
	return c.shown.Add(time.Duration(float64(time.Since(c.at)) * c.rate))
}

// Resolver answers the look-up of a host name by the socket at from, after a delay.
// No address means that the name does not exist. Calls never overlap.
type Resolver func(from, host string) (ips []string, delay time.Duration)

// SetResolver applies to the look-ups begun from now on.
func (n *Network) SetResolver(r Resolver) {
	n.hosts.mu.Lock()
	defer n.hosts.mu.Unlock()
	n.hosts.resolver = r
}

// SetClock moves the clock of the sockets at addr by step, which may be negative,
// and has it run at rate (1 is true) from now on. It sets the cluster time that a
// leader logs, a client's estimate of it, and the date for certificates. Timers
// keep the true time.
func (n *Network) SetClock(addr string, step time.Duration, rate float64) {
	n.hosts.mu.Lock()
	defer n.hosts.mu.Unlock()
	if n.hosts.clocks == nil {
		n.hosts.clocks = map[string]clock{}
	}
	n.hosts.clocks[addr] = clock{at: time.Now(), shown: n.hosts.clocks[addr].read().Add(step), rate: rate}
}

// Tap returns a socket of this package that also calls heard with each direct
// message that a member on it sends, as it is sent. heard must not block.
func Tap(socket net.PacketConn, heard func(payload []byte)) net.PacketConn {
	return tapped{socket.(*conn), heard}
}

type tapped struct {
	*conn
	heard func([]byte)
}

func (t tapped) Replied(payload []byte) { t.heard(payload) }

// Now reads the clock of the socket's machine.
func (c *conn) Now() time.Time {
	c.net.hosts.mu.Lock()
	defer c.net.hosts.mu.Unlock()
	return c.net.hosts.clocks[c.name].read()
}

func (h *hosts) resolve(from, host string) ([]string, time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.resolver == nil {
		return nil, 0
	}
	return h.resolver(from, host)
}

// LookupNetIP is the method of net.Resolver, for the names of this network.
func (c *conn) LookupNetIP(ctx context.Context, _, host string) (found []netip.Addr, err error) {
	ips, delay := c.net.hosts.resolve(c.name, host)
	select {
	case <-time.After(delay):
	case <-ctx.Done():
		return nil, &net.DNSError{Name: host, Err: "i/o timeout", IsTimeout: true}
	}
	if len(ips) == 0 {
		return nil, &net.DNSError{Name: host, Err: "no such host", IsNotFound: true}
	}
	for _, ip := range ips {
		found = append(found, netip.MustParseAddr(ip))
	}
	return found, nil
}
