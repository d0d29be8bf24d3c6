package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	// dialStagger is the head start of each address of a name over the next.
	dialStagger = 250 * time.Millisecond
	// quickDial is the life of a repeated handshake. QUIC backs off, so the first
	// one alone would be slow to find a member that comes back.
	quickDial = time.Second
)

// LookUp waits until the host of addr has an address. A caller that limits the
// time for Dial calls this first, so that a slow resolver does not use it up.
func (e *Endpoint) LookUp(ctx context.Context, addr string) error {
	host, _, err := splitAddress(addr)
	if _, notIP := netip.ParseAddr(host); err != nil || notIP == nil {
		return err
	}
	return e.names.await(ctx, host)
}

// Dial connects to the member at addr. It tries every address of a host name, and
// follows changes to them for as long as it runs.
func (e *Endpoint) Dial(ctx context.Context, addr string) (*Conn, error) {
	// Repeated handshakes would fill a path that is slow enough to need a long dial.
	began := time.Now()
	return e.dial(ctx, addr, func() bool { return time.Since(began) < 2*quickDial })
}

// handshake is the result of one attempt at one address.
type handshake struct {
	ip    netip.Addr
	first bool // it had all of the dial's time, which a slow path needs
	conn  *Conn
	err   error
}

// dial runs one long handshake for each address and, while urgent, short ones
// beside them. The first to succeed wins.
func (e *Endpoint) dial(ctx context.Context, addr string, urgent func() bool) (*Conn, error) {
	if err := e.LookUp(ctx, addr); err != nil {
		return nil, err
	}
	host, port, _ := splitAddress(addr)
	addresses := e.addresses(host)

	var attempts sync.WaitGroup
	defer attempts.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan handshake)
	start := func(h handshake) {
		attempts.Go(func() {
			h.conn, h.err = e.shake(ctx, netip.AddrPortFrom(h.ip, port), h.first)
			select {
			case results <- h:
			case <-ctx.Done():
				if h.err == nil {
					h.conn.Close(nil)
				}
			}
		})
	}

	began := map[netip.Addr]time.Time{} // each address's latest attempt
	failed := map[netip.Addr]bool{}
	var failure error // a refusal, if there was one
	stagger := time.NewTicker(dialStagger)
	defer stagger.Stop()
	for {
		ips, lookUpErr := addresses()
		hopeful := false
		for _, ip := range ips {
			hopeful = hopeful || !failed[ip]
			if at, tried := began[ip]; !tried || !failed[ip] && time.Since(at) >= quickDial && urgent() {
				began[ip] = time.Now()
				if start(handshake{ip: ip, first: !tried}); !tried {
					break
				}
			}
		}
		if !hopeful {
			return nil, errors.Join(failure, lookUpErr)
		}
		select {
		case <-stagger.C:
		case <-ctx.Done():
			if failure != nil {
				return nil, failure
			} else if lookUpErr != nil {
				return nil, fmt.Errorf("%w, and its last known address does not answer", lookUpErr)
			}
			return nil, ctx.Err()
		case h := <-results:
			if h.err == nil {
				return h.conn, nil
			}
			if ctx.Err() == nil && (h.first || Lasting(h.err)) {
				if failed[h.ip] = true; !Lasting(failure) {
					failure = h.err
				}
			}
		}
	}
}

// addresses returns a function that gives the present addresses of a host, and
// the error of its last look-up. Each dial starts at another of them, since the
// first may be a stale one at which the wrong member answers.
func (e *Endpoint) addresses(host string) func() ([]netip.Addr, error) {
	if ip, err := netip.ParseAddr(host); err == nil {
		return func() ([]netip.Addr, error) { return []netip.Addr{ip.Unmap()}, nil }
	}
	turn := e.names.nextTurn(host)
	return func() ([]netip.Addr, error) {
		n := e.names.refresh(host)
		preferred := 0 // of the first one's family
		for preferred < len(n.ips) && n.ips[preferred].Is4() == n.ips[0].Is4() {
			preferred++
		}
		first := turn % max(preferred, 1)
		return slices.Concat(n.ips[first:preferred], n.ips[:first], n.ips[preferred:]), n.err
	}
}

func (e *Endpoint) shake(ctx context.Context, to netip.AddrPort, patient bool) (*Conn, error) {
	if !patient {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, quickDial)
		defer cancel()
	}
	q, err := e.quic.Dial(ctx, net.UDPAddrFromAddrPort(to), e.tlsConfig(), quicConfig())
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

// Silence returns the error for an address that has given no answer, which names
// the look-up if the host has no address yet.
func (e *Endpoint) Silence(addr string) error {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if err := e.LookUp(ctx, addr); err != nil {
		return err
	}
	return errors.New("no answer")
}
