// Package transport carries framed streams over QUIC under mutual TLS. One
// [Endpoint] is one UDP socket. Each stream starts with a hello that names its
// purpose, and a [Link] keeps one such stream open for as long as it is needed.
package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/wire"
)

const alpn = "optcommit"

func quicConfig() *quic.Config {
	return &quic.Config{
		// Packets keep the size that every QUIC path must carry. quic-go would find
		// a larger one, and never go back to a smaller one when the path changes.
		InitialPacketSize:       1200,
		DisablePathMTUDiscovery: true,

		HandshakeIdleTimeout:           lastDial + time.Second,
		MaxIdleTimeout:                 stallLimit,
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
	names    *names
	now      func() time.Time

	// Refused, if set before Listen, is told of each caller that Accept does not return.
	Refused func(from net.Addr, claims certs.Claims, why error)

	mu      sync.Mutex
	conns   map[*Conn]struct{} // open, and none with a revoked key
	revoked map[Key]bool       // only grows
}

// NewEndpoint takes over conn. A listener passes a resetKey of 32 bytes that
// outlives restarts, so that its peers learn of a restart at once.
//
// A socket of a simulated network can stand for its whole machine: if conn has
// the method Now, or LookupNetIP as net.Resolver has it, the endpoint uses that.
func NewEndpoint(conn net.PacketConn, id *certs.Identity, resetKey []byte) *Endpoint {
	e := &Endpoint{quic: &quic.Transport{Conn: conn}, identity: id, conns: map[*Conn]struct{}{}, revoked: map[Key]bool{}}
	e.names = &names{resolver: net.DefaultResolver, local: conn.LocalAddr(), all: map[string]*name{}}
	e.names.ctx, e.names.stop = context.WithCancel(context.Background())
	if r, ok := conn.(resolver); ok {
		e.names.resolver = r
	}
	e.now = time.Now
	if clock, ok := conn.(interface{ Now() time.Time }); ok {
		e.now = clock.Now
	}
	if resetKey != nil {
		e.quic.StatelessResetKey = (*quic.StatelessResetKey)(resetKey)
	}
	return e
}

// Now reads the clock from which cluster time is measured and estimated.
func (e *Endpoint) Now() time.Time { return e.now() }

func (e *Endpoint) tlsConfig() *tls.Config {
	c := e.identity.TLSConfig()
	c.NextProtos, c.Time = []string{alpn}, e.now
	return c
}

// Listen makes Accept usable.
func (e *Endpoint) Listen() (err error) {
	c := e.tlsConfig()
	c.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return e.tlsConfig(), nil }
	e.quic.ConnContext = e.watchHandshake
	e.listener, err = e.quic.Listen(c, quicConfig())
	return err
}

// watchHandshake reports a failure of TLS, which the listener keeps to itself.
func (e *Endpoint) watchHandshake(ctx context.Context, caller *quic.ClientInfo) (context.Context, error) {
	context.AfterFunc(ctx, func() {
		if t, ok := errors.AsType[*quic.TransportError](context.Cause(ctx)); ok && t.ErrorCode.IsCryptoError() {
			e.refused(caller.RemoteAddr, certs.Claims{}, t)
		}
	})
	return ctx, nil
}

func (e *Endpoint) refused(from net.Addr, claims certs.Claims, why error) {
	if e.Refused != nil {
		e.Refused(from, claims, why)
	}
}

// Accept returns the next connection whose certificate has a role, and is not revoked.
func (e *Endpoint) Accept(ctx context.Context) (*Conn, error) {
	for {
		q, err := e.listener.Accept(ctx)
		if err != nil {
			return nil, err
		}
		c, err := e.adopt(q)
		if err == nil {
			return c, nil
		}
		e.refused(c.RemoteAddr(), c.Claims, err)
	}
}

// adopt checks the peer of every connection, in either direction. With an error, the
// connection that it returns is closed.
func (e *Endpoint) adopt(q *quic.Conn) (*Conn, error) {
	leaf := q.ConnectionState().TLS.PeerCertificates[0]
	c := &Conn{quic: q, Key: KeyOf(leaf), Issuer: leaf.Issuer.String()}
	var err error
	if c.Claims, err = certs.ClaimsOf(leaf); err != nil {
		err = Refuse(wire.Code_CODE_FORBIDDEN, "%v", err)
	} else {
		err = e.track(c)
	}
	if err != nil {
		c.Close(err)
	}
	return c, err
}

func (e *Endpoint) track(c *Conn) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.revoked[c.Key] {
		return revokedError{c.Key}
	}
	e.conns[c] = struct{}{}
	context.AfterFunc(c.quic.Context(), func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.conns, c)
	})
	return nil
}

// Close tells every peer, and closes the socket.
func (e *Endpoint) Close() {
	e.mu.Lock()
	conns := e.conns
	e.conns = map[*Conn]struct{}{}
	e.mu.Unlock()
	for c := range conns {
		c.Close(nil)
	}
	_ = e.quic.Close()
	_ = e.quic.Conn.Close()
	e.names.close()
}
