// Package sender multicasts messages to a group, and exchanges direct messages
// with its members. It links neither Raft nor BoltDB. See package multicast for
// the guarantees.
package sender

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// ErrClosed is returned after Close.
var ErrClosed = errors.New("the connection to the cluster is closed")

// Config says how to reach a group.
type Config struct {
	// Members holds the address of at least one member. The others are learnt.
	Members  []string
	Identity *certs.Identity
	// PacketConn replaces the sender's own UDP socket. The sender closes it.
	PacketConn net.PacketConn

	// Receive is given the direct messages of one frame, and may keep them. It
	// is called concurrently for different members, and must not block.
	Receive func(payloads [][]byte)
	// Rejoined is called when a leader is new, or newly reachable: direct
	// messages may have been lost. It must not block.
	Rejoined func()

	// Logger's zero value logs nothing.
	Logger zerolog.Logger
}

// Sender is a connection to every member of a group.
type Sender struct {
	config   Config
	key      []byte
	id       optdelivery.Sender
	endpoint *transport.Endpoint
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup

	mu        sync.Mutex
	links     map[string]*link // by address
	ordered   []*link          // the same links, quick to range over
	leader    *link
	group     uint64
	roster    uint64
	window    [][]byte // not known to be def-delivered; window[0] is number delivered+1
	size      int
	delivered uint64
	changed   chan struct{} // if not nil, closed at the next news
	stamp     time.Duration
	heard     time.Time // from a member that is ready
	zero      time.Time // cluster time 0 on the local monotonic clock; unset until a member is ready
}

// Connect returns once a member that is ready has answered. It keeps trying
// until ctx ends, unless every member refuses for good.
func Connect(ctx context.Context, config Config) (*Sender, error) {
	err := config.check()
	if err == nil && config.PacketConn == nil {
		config.PacketConn, err = new(net.ListenConfig).ListenPacket(ctx, "udp", ":0")
	} else if err != nil && config.PacketConn != nil {
		_ = config.PacketConn.Close()
	}
	if err != nil {
		return nil, err
	}
	s := &Sender{config: config, key: make([]byte, wire.SenderKeySize), links: map[string]*link{}}
	_, _ = rand.Read(s.key) // never fails
	s.id = optdelivery.Sender(wire.Digest(s.key))
	s.endpoint = transport.NewEndpoint(config.PacketConn, config.Identity, nil)
	s.ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))

	s.mu.Lock()
	for _, addr := range config.Members {
		s.connect(strings.TrimSpace(addr)).seed = true
	}
	err = s.waitUntil(ctx, func() bool { return !s.zero.IsZero() || s.refused() })
	if s.zero.IsZero() {
		err = fmt.Errorf("connect to the cluster: %w", errors.Join(err, s.problems()))
	}
	s.mu.Unlock()
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func (c Config) check() error {
	if len(c.Members) == 0 || c.Identity == nil {
		return errors.New("connecting needs a member's address and a certificate")
	}
	for _, addr := range c.Members {
		if err := transport.CheckAddress(strings.TrimSpace(addr)); err != nil {
			return err
		}
	}
	return nil
}

func (s *Sender) refused() bool {
	for _, l := range s.links {
		if !transport.Lasting(l.problem) {
			return false
		}
	}
	return true
}

func (s *Sender) problems() error {
	var errs []error
	for _, addr := range slices.Sorted(maps.Keys(s.links)) {
		switch l := s.links[addr]; {
		case l.open:
			errs = append(errs, fmt.Errorf("%s: no leader", addr))
		case l.problem == nil || errors.Is(l.problem, context.DeadlineExceeded):
			errs = append(errs, fmt.Errorf("%s: no answer", addr))
		default:
			errs = append(errs, fmt.Errorf("%s: %w", addr, l.problem))
		}
	}
	return errors.Join(errs...)
}

// waitUntil is called, and returns, with s.mu held.
func (s *Sender) waitUntil(ctx context.Context, done func() bool) error {
	for !done() {
		if s.ctx.Err() != nil {
			return ErrClosed
		} else if ctx.Err() != nil {
			return ctx.Err()
		}
		if s.changed == nil {
			s.changed = make(chan struct{})
		}
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		case <-s.ctx.Done():
		}
		s.mu.Lock()
	}
	return nil
}

func (s *Sender) notify() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// Send queues a message of at most 64 KiB for every member, and returns its
// number. It waits only while 32,768 messages or 8 MiB are undelivered, so with a
// ctx that has ended it never waits. The payload must not be changed afterwards.
func (s *Sender) Send(ctx context.Context, payload []byte) (seq uint64, err error) {
	if len(payload) > wire.MaxMessage {
		return 0, fmt.Errorf("a message has %d bytes: the message size limit is %d", len(payload), wire.MaxMessage)
	}
	if s.ctx.Err() != nil {
		return 0, ErrClosed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.waitUntil(ctx, func() bool { return len(s.window) < wire.WindowMessages && s.size < wire.WindowBytes }); errors.Is(err, ErrClosed) {
		return 0, err
	} else if err != nil {
		return 0, fmt.Errorf("the sender has its limit of %d messages or %d bytes undelivered: %w", wire.WindowMessages, wire.WindowBytes, err)
	}
	s.window = append(s.window, payload)
	s.size += len(payload)
	s.wake()
	return s.delivered + uint64(len(s.window)), nil
}

// wake raises the leader's link last, since Go runs the last one woken first.
func (s *Sender) wake() {
	for _, l := range s.ordered {
		if l != s.leader {
			l.wake.Raise()
		}
	}
	if s.leader != nil {
		s.leader.wake.Raise()
	}
}

// Wait returns nil once the messages up to seq have been def-delivered.
func (s *Sender) Wait(ctx context.Context, seq uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.waitUntil(ctx, func() bool { return s.delivered >= seq })
}

// Ready returns nil once a member that has a leader has answered within the last
// 2 s. It is cheap if that is already so, and then ignores ctx.
func (s *Sender) Ready(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.waitUntil(ctx, func() bool { return time.Since(s.heard) < transport.DeadAfter })
	if err != nil && !errors.Is(err, ErrClosed) {
		return fmt.Errorf("the cluster is out of reach: %w", errors.Join(err, s.problems()))
	}
	return err
}

// Tell sends a direct message of at most 64 KiB to each member that is connected
// and keeping up. It is not logged, and delivery is not assured.
func (s *Sender) Tell(payload []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.ordered {
		l.tell(payload)
	}
}

// TellLeader is Tell for the leader alone, or for all if none is reachable.
func (s *Sender) TellLeader(payload []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.ordered {
		if s.leader == nil || l == s.leader {
			l.tell(payload)
		}
	}
}

// ID returns the name by which members know this sender.
func (s *Sender) ID() optdelivery.Sender { return s.id }

// Group returns the group's identity. The sender talks to no other group.
func (s *Sender) Group() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.group
}

// Now returns an estimate of cluster time, and the last stamp known to be in the
// log. Cluster time stands still while there is no leader, so the estimate can
// step back; the stamp never does.
func (s *Sender) Now() (estimate, stamp time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.zero), s.stamp
}

// Close drops the connections. Messages that no member has received are lost.
func (s *Sender) Close() error {
	s.mu.Lock() // no link starts after this
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
	s.endpoint.Close()
	return nil
}
