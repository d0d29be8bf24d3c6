// Package transport carries framed streams over QUIC under mutual TLS. One
// [Endpoint] is one UDP socket. Each stream starts with a hello that names its
// purpose, and a [Link] keeps one such stream open for as long as it is needed.
package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	alpn = "optcommit"

	// PingInterval is how often a link asks for a sign of life. QUIC's own idle
	// timeout is far too slow to notice a dead peer.
	PingInterval = 100 * time.Millisecond
	// DeadAfter is the silence after which either side gives a connection up.
	DeadAfter = 2 * time.Second
)

func quicConfig() *quic.Config {
	return &quic.Config{
		InitialPacketSize:              1200, // fits tunnels with an MTU of 1280
		MaxIdleTimeout:                 10 * time.Second,
		MaxIncomingStreams:             64,
		MaxIncomingUniStreams:          -1,
		InitialStreamReceiveWindow:     2 << 20,
		InitialConnectionReceiveWindow: 8 << 20,
	}
}

// Endpoint dials, and perhaps listens, on one socket.
type Endpoint struct {
	quic     *quic.Transport
	identity *certs.Identity
	listener *quic.Listener

	mu    sync.Mutex
	conns map[*quic.Conn]struct{}
}

// NewEndpoint takes over conn. A listener passes a resetKey of 32 bytes that
// outlives restarts, so that its peers learn of a restart at once.
func NewEndpoint(conn net.PacketConn, id *certs.Identity, resetKey []byte) *Endpoint {
	e := &Endpoint{quic: &quic.Transport{Conn: conn}, identity: id, conns: map[*quic.Conn]struct{}{}}
	if resetKey != nil {
		e.quic.StatelessResetKey = (*quic.StatelessResetKey)(resetKey)
	}
	return e
}

func (e *Endpoint) tlsConfig() *tls.Config {
	c := e.identity.TLSConfig()
	c.NextProtos = []string{alpn}
	return c
}

// Listen makes Accept usable.
func (e *Endpoint) Listen() (err error) {
	c := e.tlsConfig()
	c.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return e.tlsConfig(), nil }
	e.listener, err = e.quic.Listen(c, quicConfig())
	return err
}

// Accept returns the next connection whose certificate has a role.
func (e *Endpoint) Accept(ctx context.Context) (*Conn, error) {
	for {
		q, err := e.listener.Accept(ctx)
		if err != nil {
			return nil, err
		}
		if c, err := e.adopt(q); err == nil {
			return c, nil
		}
	}
}

// Dial connects to the member at addr. A host name is resolved anew each time.
func (e *Endpoint) Dial(ctx context.Context, addr string) (*Conn, error) {
	target, err := e.resolve(ctx, addr)
	if err != nil {
		return nil, err
	}
	q, err := e.quic.Dial(ctx, target, e.tlsConfig(), quicConfig())
	if err != nil {
		return nil, explain(err)
	}
	c, err := e.adopt(q)
	if err == nil && c.Claims.Role != certs.RoleMember {
		err = Refuse(wire.Code_CODE_FORBIDDEN, "the server's certificate has the role %s, not member", c.Claims.Role)
		c.Close(err)
	}
	return c, err
}

func (e *Endpoint) adopt(q *quic.Conn) (*Conn, error) {
	c := &Conn{quic: q}
	var err error
	if c.Claims, err = certs.ClaimsOf(q.ConnectionState().TLS.PeerCertificates[0]); err != nil {
		err = Refuse(wire.Code_CODE_FORBIDDEN, "%v", err)
		c.Close(err)
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.conns[q] = struct{}{}
	context.AfterFunc(q.Context(), func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.conns, q)
	})
	return c, nil
}

// CheckAddress reports whether addr has the form host:port.
func CheckAddress(addr string) error {
	_, _, err := splitAddress(addr)
	return err
}

func splitAddress(addr string) (host string, port uint16, err error) {
	host, portText, err := net.SplitHostPort(addr)
	n, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || host == "" || n == 0 {
		return "", 0, fmt.Errorf("address %q is not host:port (write IPv6 as [::1]:7400)", addr)
	}
	return host, uint16(n), nil
}

// resolve prefers the family of the local socket, and IPv4 if that takes both.
func (e *Endpoint) resolve(ctx context.Context, addr string) (*net.UDPAddr, error) {
	host, port, err := splitAddress(addr)
	if err != nil {
		return nil, err
	}
	ip, err := netip.ParseAddr(host)
	if err != nil {
		ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		if err != nil {
			return nil, err
		}
		local, ok := e.quic.Conn.LocalAddr().(*net.UDPAddr)
		want4 := !ok || local.IP.IsUnspecified() || local.IP.To4() != nil
		for _, ip = range ips {
			if ip.Unmap().Is4() == want4 {
				break
			}
		}
	}
	return net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip.Unmap(), port)), nil
}

// Close tells every peer, and closes the socket.
func (e *Endpoint) Close() {
	e.mu.Lock()
	conns := e.conns
	e.conns = map[*quic.Conn]struct{}{}
	e.mu.Unlock()
	for q := range conns {
		_ = q.CloseWithError(0, "closing")
	}
	_ = e.quic.Close()
	_ = e.quic.Conn.Close()
}
