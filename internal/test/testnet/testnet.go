// Package testnet is an in-memory packet network with chosen delays, losses and
// bandwidths, host names, and a clock for each host.
// It runs in real time, or in the virtual time of testing/synctest. Packets with
// equal delays keep their order.
package testnet

import (
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"
)

// maxQueued stands for a socket's receive buffer: further packets are lost.
const maxQueued = 1 << 14

// Route decides the fate of one packet. Calls never overlap.
type Route func(from, to string) (delay time.Duration, drop bool)

// Network connects the sockets that were made with Listen.
type Network struct {
	mu    sync.Mutex
	route Route
	conns map[string]*conn
	shape Shape
	lines map[string]time.Time // when each line will have sent all that is queued
	hosts hosts

	overflows int
}

// New returns a network with no delay and no loss.
func New() *Network {
	return &Network{
		conns: map[string]*conn{}, lines: map[string]time.Time{},
		route: func(_, _ string) (time.Duration, bool) { return 0, false },
	}
}

// SetRoute applies to the packets sent from now on.
func (n *Network) SetRoute(r Route) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.route = r
}

// Listen opens a socket at addr, a literal "ip:port", in place of any earlier one.
func (n *Network) Listen(addr string) net.PacketConn {
	c := &conn{net: n, name: addr, wake: make(chan struct{}, 1)}
	c.addr = net.UDPAddrFromAddrPort(netip.MustParseAddrPort(addr))
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns[addr] = c
	return c
}

type packet struct {
	due  time.Time
	from net.Addr
	data []byte
}

// conn supports one reader at a time.
type conn struct {
	net  *Network
	name string
	addr *net.UDPAddr
	wake chan struct{}

	// Guarded by net.mu.
	queue    []packet // by due time
	deadline time.Time
	closed   bool
}

func (c *conn) WriteTo(p []byte, to net.Addr) (int, error) {
	name := to.String()
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	if c.closed {
		return 0, net.ErrClosed
	}
	delay, drop := c.net.route(c.name, name)
	if !drop {
		var queued time.Duration
		queued, drop = c.net.enqueueLocked(c.name, name, len(p))
		delay += queued
	}
	dst := c.net.conns[name]
	if drop || dst == nil || len(dst.queue) >= maxQueued {
		return len(p), nil
	}
	due := time.Now().Add(delay)
	i := len(dst.queue)
	for i > 0 && dst.queue[i-1].due.After(due) {
		i--
	}
	dst.queue = slices.Insert(dst.queue, i, packet{due, c.addr, slices.Clone(p)})
	if i == 0 {
		dst.signal()
	}
	return len(p), nil
}

func (c *conn) ReadFrom(p []byte) (int, net.Addr, error) {
	for {
		next, wait, err := c.poll()
		if err != nil || next.from != nil {
			return copy(p, next.data), next.from, err
		}
		timer := time.NewTimer(wait)
		select {
		case <-c.wake:
		case <-timer.C:
		}
		timer.Stop()
	}
}

// poll returns a packet that is due, or how long to wait for one.
func (c *conn) poll() (packet, time.Duration, error) {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	if c.closed {
		return packet{}, 0, net.ErrClosed
	}
	wait := time.Hour
	if !c.deadline.IsZero() {
		if wait = time.Until(c.deadline); wait <= 0 {
			return packet{}, 0, os.ErrDeadlineExceeded
		}
	}
	if len(c.queue) == 0 {
		return packet{}, wait, nil
	}
	next := c.queue[0]
	if early := time.Until(next.due); early > 0 {
		return packet{}, min(wait, early), nil
	}
	c.queue[0], c.queue = packet{}, c.queue[1:]
	return next, 0, nil
}

func (c *conn) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *conn) Close() error {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	if c.net.conns[c.name] == c {
		delete(c.net.conns, c.name)
	}
	c.closed, c.queue = true, nil
	c.signal()
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	c.deadline = t
	c.signal()
	return nil
}

func (c *conn) LocalAddr() net.Addr              { return c.addr }
func (c *conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *conn) SetWriteDeadline(time.Time) error { return nil }

// quic-go sets the buffer sizes, and prints a warning if it cannot.
func (c *conn) SetReadBuffer(int) error  { return nil }
func (c *conn) SetWriteBuffer(int) error { return nil }
