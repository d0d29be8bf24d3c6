// Package network puts delay, partitions and loss between the parties of a run.
// Packets travel over real loopback sockets. The sender holds each one back for
// the delay, and calls between initiators and participants wait on the same
// [Line], so that a hop costs the same whichever way a protocol takes it.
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
	MemberPorts  []int
	Filtered     bool // faults may call SetFilter
}

// Filter says which packets of one process are lost. The zero value loses none.
type Filter struct {
	In, Out     bool    // the directions that are affected
	MembersOnly bool    // spare the traffic with initiators and participants
	Loss        float64 // the share that is lost; 1 is a partition
}

// Network is one process's part of the network.
type Network struct {
	*Line
	layout Layout
	meter  *measure.Meter
	filter atomic.Pointer[Filter]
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
	c := &conn{PacketConn: udp, udp: udp, net: n, member: n.isMember(udp.LocalAddr())}
	if n.layout.Filtered || n.layout.Delay > 0 || c.member && n.layout.ReplicaDelay > 0 {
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
}

func (c *conn) SetReadBuffer(n int) error  { return c.udp.SetReadBuffer(n) }
func (c *conn) SetWriteBuffer(n int) error { return c.udp.SetWriteBuffer(n) }

func (c *conn) loses(f *Filter, peer net.Addr) bool {
	return (!f.MembersOnly || c.net.isMember(peer)) && rand.Float64() < f.Loss
}

func (c *conn) ReadFrom(p []byte) (int, net.Addr, error) {
	for {
		n, from, err := c.udp.ReadFrom(p)
		if f := c.net.filter.Load(); err != nil || !f.In || !c.loses(f, from) {
			return n, from, err
		}
	}
}

func (c *conn) WriteTo(p []byte, to net.Addr) (int, error) {
	c.net.meter.Packets.Add(1)
	if f := c.net.filter.Load(); f.Out && c.loses(f, to) {
		return len(p), nil
	}
	delay := c.net.layout.Delay
	if c.member && c.net.isMember(to) {
		delay = c.net.layout.ReplicaDelay
	}
	if delay == 0 {
		return c.udp.WriteTo(p, to)
	}
	packet := bytes.Clone(p)
	c.net.After(delay, func() { _, _ = c.udp.WriteTo(packet, to) }) // a failure is a lost packet
	return len(p), nil
}
