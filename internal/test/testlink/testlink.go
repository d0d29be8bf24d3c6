// Package testlink gives a client a loopback socket that a test can cut in one
// direction, to stop a transaction at a chosen point: a mute client prepares and
// cannot vote, and a deaf one votes and never learns the outcome.
package testlink

import (
	"net"
	"sync/atomic"
)

// Conn is a UDP socket on loopback that drops packets when told to.
type Conn struct {
	net.PacketConn
	Deaf, Mute atomic.Bool
}

// Listen opens a socket on a free port.
func Listen() (*Conn, error) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	return &Conn{PacketConn: conn}, nil
}

// ReadFrom implements [net.PacketConn].
func (c *Conn) ReadFrom(p []byte) (int, net.Addr, error) {
	for {
		if n, addr, err := c.PacketConn.ReadFrom(p); err != nil || !c.Deaf.Load() {
			return n, addr, err
		}
	}
}

// WriteTo implements [net.PacketConn].
func (c *Conn) WriteTo(p []byte, addr net.Addr) (int, error) {
	if c.Mute.Load() {
		return len(p), nil
	}
	return c.PacketConn.WriteTo(p, addr)
}

// SetReadBuffer keeps QUIC from warning about the socket.
func (c *Conn) SetReadBuffer(int) error { return nil }

// SetWriteBuffer keeps QUIC from warning about the socket.
func (c *Conn) SetWriteBuffer(int) error { return nil }
