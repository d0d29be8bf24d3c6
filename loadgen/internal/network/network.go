// Package network puts delay, partitions, loss and narrow links between the parties
// of a run. Packets travel over real loopback sockets. The sender holds each one
// back for the delay, and calls between initiators and participants wait on the
// same [Line], so that a hop costs the same whichever way a protocol takes it.
package network

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

// Layout says how far apart the parties are, one way.
type Layout struct {
	Delay        time.Duration // between any two parties
	ReplicaDelay time.Duration // between two members, instead
	Jitter       time.Duration // the most that is added to a packet's delay
	MemberPorts  []int
	Filtered     bool // faults may call SetFilter
}

// Filter says which packets of one process are lost or held up. The zero value
// passes all.
type Filter struct {
	In, Out     bool    // the directions that are affected
	MembersOnly bool    // spare the traffic with initiators and participants
	Loss        float64 // the share that is lost; 1 is a partition

	BitsPerSecond int64         // the bandwidth of each direction; 0 is no limit
	Queue         time.Duration // a packet that would wait longer for its turn is lost
}

// Network is one process's part of the network.
type Network struct {
	*Line
	layout Layout
	meter  *measure.Meter
	filter atomic.Pointer[Filter]

	in, out bottleneck
}

// New returns a network that counts in m. Close it after its sockets.
func New(l Layout, m *measure.Meter) (*Network, error) {
	line, err := NewLine(&m.Late)
	if err != nil {
		return nil, err
	}
	n := &Network{Line: line, layout: l, meter: m}
	n.SetFilter(Filter{})
	return n, nil
}

// SetFilter replaces the filter on all of this network's sockets.
func (n *Network) SetFilter(f Filter) { n.filter.Store(&f) }

// Listen opens a socket on a free loopback port.
func Listen() (*net.UDPConn, error) {
	return net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
}

// Port returns the port of a UDP address.
func Port(a net.Addr) int { return a.(*net.UDPAddr).Port }

// Attach puts a socket on the network. With nothing to inject it returns the
// socket itself, which QUIC reads and writes in batches.
func (n *Network) Attach(udp *net.UDPConn) net.PacketConn {
	return n.AttachAs(udp, n.isMember(udp.LocalAddr()))
}

// AttachAs is Attach for a socket that may be a member's though it is not listed.
// What it sends to members then takes as long as between members.
func (n *Network) AttachAs(udp *net.UDPConn, member bool) net.PacketConn {
	c := &conn{PacketConn: udp, udp: udp, net: n, member: member}
	if n.layout.Filtered || n.layout.Delay+n.layout.Jitter > 0 || c.member && n.layout.ReplicaDelay > 0 {
		c.passed = make(chan packet, maxPassed)
		return c
	}
	return udp
}

// Call runs serve as a call to another party: a delay out and a delay back.
func (n *Network) Call(ctx context.Context, serve func() error) error {
	if err := n.Sleep(ctx, n.layout.Delay); err != nil {
		return err
	}
	if err := serve(); err != nil {
		return err
	}
	return n.Sleep(ctx, n.layout.Delay)
}

func (n *Network) isMember(a net.Addr) bool { return slices.Contains(n.layout.MemberPorts, Port(a)) }

// conn embeds the interface, not the socket, whose batch methods would let QUIC
// go around it.
type conn struct {
	net.PacketConn
	udp    *net.UDPConn
	net    *Network
	member bool
	passed chan packet // received, through the bottleneck, and not yet read
	jitter jitter
}

const maxPassed = 1024

func (c *conn) SetReadBuffer(n int) error  { return c.udp.SetReadBuffer(n) }
func (c *conn) SetWriteBuffer(n int) error { return c.udp.SetWriteBuffer(n) }

// pass returns how long f holds a packet up in one direction, or false if it is lost.
func (c *conn) pass(f *Filter, affected bool, b *bottleneck, peer net.Addr, size int) (time.Duration, bool) {
	switch {
	case !affected || f.MembersOnly && !c.net.isMember(peer):
		return 0, true
	case rand.Float64() < f.Loss:
		return 0, false
	case f.BitsPerSecond == 0:
		return 0, true
	}
	return b.admit(f, size)
}

func (c *conn) ReadFrom(p []byte) (int, net.Addr, error) {
	for {
		select {
		case held := <-c.passed:
			return copy(p, held.data), held.from, nil
		default:
		}
		n, from, err := c.udp.ReadFrom(p)
		if err != nil {
			return n, from, err
		} else if n == 0 { // from holdBack
			continue
		}
		f := c.net.filter.Load()
		if wait, ok := c.pass(f, f.In, &c.net.in, from, n); wait > 0 {
			c.holdBack(wait, p[:n], from)
		} else if ok {
			return n, from, nil
		}
	}
}

func (c *conn) WriteTo(p []byte, to net.Addr) (int, error) {
	c.net.meter.Packets.Add(1)
	f := c.net.filter.Load()
	delay, ok := c.pass(f, f.Out, &c.net.out, to, len(p))
	switch {
	case !ok:
		return len(p), nil
	case c.member && c.net.isMember(to):
		delay += c.net.layout.ReplicaDelay
	default:
		delay += c.net.layout.Delay
	}
	if most := c.net.layout.Jitter; most > 0 {
		delay = c.jitter.add(delay, most, Port(to))
	}
	if delay == 0 {
		return c.udp.WriteTo(p, to)
	}
	data := bytes.Clone(p)
	c.net.After(delay, func() { _, _ = c.udp.WriteTo(data, to) }) // a failure is a lost packet
	return len(p), nil
}
