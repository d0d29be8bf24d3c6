// Package host runs optcommit's parties in one process: all of a run's, or just
// one in a child process. Either way the rig controls it with net/rpc, and the
// exported methods that return only an error are those calls.
package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/participantlib"
)

// Site is what every host of a run knows.
type Site struct {
	Settings    settings.Settings
	Dir         string
	MemberPorts []int                  // on loopback; none for an existing cluster
	Databases   map[int]store.Database // by participant
	// Tag is random. A cluster binds a participant's name to one store for
	// good, so each run needs names of its own, and tables too.
	Tag string
}

// MemberName names the ith member.
func MemberName(i int) string { return fmt.Sprint("member", i+1) }

// ClientCerts names the identity that initiators and participants share.
const ClientCerts = "client"

// CertDir returns the directory of a member's identity, or of [ClientCerts].
func (s Site) CertDir(name string) string { return filepath.Join(s.Dir, "certs", name) }

// Addresses returns the members' addresses.
func (s Site) Addresses() []string {
	addrs := slices.Clone(s.Settings.Cluster)
	for _, port := range s.MemberPorts {
		addrs = append(addrs, fmt.Sprint("127.0.0.1:", port))
	}
	return addrs
}

// ClientConfig returns what a client needs to reach the cluster.
func (s Site) ClientConfig() participantlib.Config {
	return participantlib.Config{
		Members: s.Addresses(),
		CertDir: cmp.Or(s.Settings.Certs, s.CertDir(ClientCerts)),
		Timeout: time.Duration(s.Settings.Timeout),
	}
}

// Assignment says which parties a host runs.
type Assignment struct {
	Site
	Members, Participants []int
	Sites                 []int // under a reference protocol: see Settings.Listeners
	Initiator             bool
}

// None is the argument or reply of a call that has none.
type None bool

// Env is what a host is given by its process.
type Env struct {
	Sink   traffic.Sink
	Meter  *measure.Meter
	Logger zerolog.Logger
	Socket func(member int) (*net.UDPConn, error)
	Fail   func(error) // a party has stopped by itself
}

// audited is what a host asks of a store once it runs.
type audited interface {
	Rows(ctx context.Context) ([]store.Row, error)
	InDoubt(ctx context.Context) (int, error)
}

// Host runs parties.
type Host struct {
	env    Env
	ctx    context.Context // the host's life: RPC brings no context
	cancel context.CancelFunc

	mu       sync.Mutex // held by every call, so that Close waits for them
	site     Site
	net      *network.Network
	members  []member
	stores   map[int]audited
	runner   *initiator
	protocol traffic.Protocol // runner, or a reference protocol
	clients  *traffic.Clients
	closers  []func() error
}

// New returns a host that runs nothing yet.
func New(ctx context.Context, env Env) *Host {
	h := &Host{env: env, stores: map[int]audited{}}
	h.ctx, h.cancel = context.WithCancel(boltfile.WithDisk(ctx, env.Meter))
	return h
}

// Start starts the parties, and returns when they serve.
func (h *Host) Start(a Assignment, _ *None) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := a.Settings
	h.site = a.Site
	if s.OnReplicas() { // the initiators listen too, but are not --replica-delay away
		a.MemberPorts = a.MemberPorts[:s.StoreCount()]
	}
	var err error
	h.net, err = network.New(network.Layout{
		Delay:        time.Duration(s.Delay),
		ReplicaDelay: time.Duration(s.ReplicaDelay),
		Jitter:       time.Duration(s.Jitter),
		MemberPorts:  a.MemberPorts,
		Filtered:     len(s.Faults) > 0,
	}, h.env.Meter)
	if err != nil {
		return err
	}
	h.onClose(func() error { h.net.Close(); return nil })
	if s.Reference() {
		return h.startSites(a)
	}
	if err := h.startMembers(a.Members); err != nil {
		return err
	}

	// With no delay, the participants here are in the initiator's process in the
	// full sense: they share its client, and it prepares them directly.
	var shared *participantlib.Client
	if a.Initiator {
		if shared, err = h.connect("initiator"); err != nil {
			return err
		}
		h.runner = &initiator{client: shared, hints: s.EarlyPrepare, reach: make([]reach, s.Participants)}
		h.protocol = h.runner
		for p := range h.runner.reach {
			if !slices.Contains(a.Participants, p) {
				line := &line[Request, Reply]{path: socketPath(p), timeout: time.Duration(s.Timeout)}
				h.runner.reach[p] = h.remote(line.call)
			}
		}
	}
	for _, p := range a.Participants {
		if err := h.startParticipant(p, shared); err != nil {
			return err
		}
	}
	return nil
}

func (h *Host) onClose(f func() error) { h.closers = append(h.closers, f) }

// watch reports a party that stops while the host lives.
func (h *Host) watch(name string, done <-chan struct{}, cause func() error) {
	go func() {
		select {
		case <-done:
			if h.ctx.Err() == nil {
				h.env.Fail(fmt.Errorf("%s stopped: %w", name, cause()))
			}
		case <-h.ctx.Done():
		}
	}()
}

func (h *Host) logger(party string) zerolog.Logger {
	return h.env.Logger.With().Str("party", party).Logger()
}

func (h *Host) connect(party string) (*participantlib.Client, error) {
	config := h.site.ClientConfig()
	config.Logger = h.logger(party)
	if h.site.Settings.Cluster == nil {
		udp, err := network.Listen()
		if err != nil {
			return nil, err
		}
		h.closeSocket(udp)
		config.PacketConn = h.net.Attach(udp)
	}
	c, err := participantlib.Connect(h.ctx, config)
	if err != nil {
		return nil, fmt.Errorf("connect %s: %w", party, err)
	}
	h.onClose(c.Close)
	return c, nil
}

func (h *Host) closeSocket(udp *net.UDPConn) {
	h.onClose(func() error { _ = udp.Close(); return nil }) // its user may have closed it
}

func (h *Host) identity(name string) (*certs.Identity, error) {
	return certs.Load(h.site.CertDir(name))
}

// Filter sets the filter on the host's packets.
func (h *Host) Filter(f network.Filter, _ *None) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.net.SetFilter(f)
	return nil
}

// Drive starts clients.
func (h *Host) Drive(l traffic.Load, _ *None) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clients = traffic.Start(h.ctx, l, h.protocol, h.env.Sink, h.net.Line)
	return nil
}

// Drain stops the clients, and waits until they have finished or patience ends.
func (h *Host) Drain(patience time.Duration, _ *None) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.clients == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(h.ctx, patience)
	defer cancel()
	if h.clients.Drain(ctx); ctx.Err() != nil {
		return fmt.Errorf("transactions were still running %v after the last one began", patience)
	}
	return nil
}

// Close stops all parties, the latest first.
func (h *Host) Close() error {
	h.cancel()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.clients != nil {
		h.clients.Drain(h.ctx)
	}
	var errs []error
	for _, closer := range slices.Backward(h.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(errs...)
}
