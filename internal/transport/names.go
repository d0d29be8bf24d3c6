package transport

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"
)

const (
	// lookUpLimit allows for a resolver that tries three servers twice, 5 s each.
	lookUpLimit = 35 * time.Second
	// lookUpPause is the least time between two look-ups of one name.
	lookUpPause = 500 * time.Millisecond
	// freshWait is how long a dial waits for a new answer if it has an old one.
	freshWait = 50 * time.Millisecond
	// maxAddresses of one name are tried.
	maxAddresses = 16
)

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

// resolver is the part of net.Resolver that an endpoint uses.
type resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// LookUpError means that a host name gave no address.
type LookUpError struct{ host, cause string }

func (e *LookUpError) Error() string {
	return fmt.Sprintf("the DNS look-up of %s failed: %s", e.host, e.cause)
}

// names looks host names up in the background, so that a look-up outlives the
// dial that began it. It keeps each name's last answer, since members must find
// each other while DNS is slow or down.
type names struct {
	resolver resolver
	local    net.Addr
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup

	mu  sync.Mutex
	all map[string]*name
}

type name struct {
	ips     []netip.Addr  // of the last look-up that found any
	err     error         // of the last look-up that ended
	began   time.Time     // the last look-up
	pending chan struct{} // closed when the look-up under way ends; nil if none is
	turn    int           // counts the dials, so that they start at different addresses
}

// refresh starts a look-up if one is due, and returns the name's present state.
func (ns *names) refresh(host string) name {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	n := ns.all[host]
	if n == nil {
		n = new(name)
		ns.all[host] = n
	}
	if n.pending == nil && time.Since(n.began) >= lookUpPause && ns.ctx.Err() == nil {
		n.pending, n.began = make(chan struct{}), time.Now()
		ns.running.Go(func() { ns.lookUp(host, n) })
	}
	return *n
}

func (ns *names) lookUp(host string, n *name) {
	ctx, cancel := context.WithTimeout(ns.ctx, lookUpLimit)
	defer cancel()
	ips, err := ns.resolver.LookupNetIP(ctx, "ip", host)
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if n.err = nil; err != nil {
		n.err = &LookUpError{host, err.Error()}
	} else if n.ips = ns.usable(ips); len(n.ips) == 0 {
		n.err = &LookUpError{host, fmt.Sprintf("none of %v can be reached from the socket at %s", ips, ns.local)}
	}
	close(n.pending)
	n.pending = nil
}

// usable keeps the addresses of the socket's family or, if it takes both, puts
// IPv4 first.
func (ns *names) usable(ips []netip.Addr) []netip.Addr {
	var v4, v6 []netip.Addr
	for _, ip := range ips {
		if ip = ip.Unmap(); ip.Is4() {
			v4 = append(v4, ip)
		} else {
			v6 = append(v6, ip)
		}
	}
	if local, ok := ns.local.(*net.UDPAddr); ok && local.IP.To4() != nil {
		v6 = nil
	} else if ok && local.IP != nil && !local.IP.IsUnspecified() {
		v4 = nil
	}
	all := slices.Concat(v4, v6)
	return all[:min(len(all), maxAddresses)]
}

// await returns once a name has addresses, or its look-up has failed.
func (ns *names) await(ctx context.Context, host string) error {
	n := ns.refresh(host)
	if n.pending != nil {
		var enough <-chan time.Time
		if len(n.ips) > 0 {
			enough = time.After(freshWait)
		}
		select {
		case <-n.pending:
		case <-enough:
		case <-ctx.Done():
		}
		n = ns.refresh(host)
	}
	switch {
	case len(n.ips) > 0:
		return nil
	case n.err != nil:
		return n.err
	}
	return &LookUpError{host, "the resolver has not answered yet"}
}

// nextTurn returns a number that grows with each call for a host.
func (ns *names) nextTurn(host string) int {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	ns.all[host].turn++
	return ns.all[host].turn - 1
}

func (ns *names) close() {
	ns.mu.Lock() // no look-up starts after this
	ns.stop()
	ns.mu.Unlock()
	ns.running.Wait()
}
