// Package sender multicasts messages to a group, and exchanges direct messages
// with its members. It links neither Raft nor BoltDB. See package multicast for
// the guarantees.
package sender

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/core/history"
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

// Sender is a connection to every member of a group. While it is in use it pings
// them ten times a second. After 3 s with nothing to send it rests, and pings every
// 10 s. It can still receive.
type Sender struct {
	config   Config
	key      []byte
	id       optdelivery.Sender
	endpoint *transport.Endpoint
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup

	mu          sync.Mutex
	links       []*link        // no two have one target, and no two open ones one member
	leader      *link          // open, or nil
	group       uint64         // 0 until a member has answered, and then fixed
	members     []*wire.Server // the leader's last roster, and what followers have added since
	rosterKnown uint64         // the version of members, or 0 to be sent them again

	window    [][]byte // not known to be def-delivered; window[0] is number delivered+1
	size      int      // of window, in bytes
	delivered uint64

	stamp   time.Duration // the highest from a ready member
	zero    time.Time     // cluster time 0 on the local monotonic clock; unset until a member is ready
	heard   time.Time     // when a ready member last answered
	version atomic.Uint32 // the highest that a member has shown to be in force; 0 stands for 1

	seen     history.Position // every member must show this before it is heeded
	restored error            // set from the loss of seen until a ready member has it

	busyUntil time.Time     // the links ping until then, even with nothing to do
	waiting   int           // calls in waitUntilLocked
	changed   chan struct{} // if not nil, closed at the next news
}

// Connect returns once a member that is ready has answered. It keeps trying
// until ctx ends, unless every member refuses permanently.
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
	s := &Sender{config: config, key: make([]byte, wire.SenderKeySize)}
	_, _ = rand.Read(s.key) // never fails
	s.id = optdelivery.Sender(wire.Digest(s.key))
	s.endpoint = transport.NewEndpoint(config.PacketConn, config.Identity, nil)
	s.ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))

	if err := s.start(ctx); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Sender) start(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, addr := range s.config.Members {
		s.connectLocked(target{addr: strings.TrimSpace(addr)}).seed = true
	}
	hopeful := func(l *link) bool { return !transport.Lasting(l.problem) }
	err := s.waitUntilLocked(ctx, func() bool { return !s.zero.IsZero() || !slices.ContainsFunc(s.links, hopeful) })
	if s.zero.IsZero() {
		return fmt.Errorf("connect to the cluster: %w", errors.Join(err, s.problemsLocked()))
	}
	s.stirLocked()
	return err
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
	room := func() bool { return len(s.window) < wire.WindowMessages && s.size < wire.WindowBytes }
	if err := s.waitUntilLocked(ctx, room); errors.Is(err, ErrClosed) {
		return 0, err
	} else if err != nil {
		return 0, fmt.Errorf("the sender has its limit of %d messages or %d bytes undelivered: %w",
			wire.WindowMessages, wire.WindowBytes, err)
	}
	s.stirLocked()
	s.window = append(s.window, payload)
	s.size += len(payload)
	for _, l := range s.links {
		if l.open && l != s.leader {
			l.wake.Raise()
		}
	}
	if s.leader != nil { // last, since Go runs the last one woken first
		s.leader.wake.Raise()
	}
	return s.delivered + uint64(len(s.window)), nil
}

// Wait returns nil once the messages up to seq have been def-delivered.
func (s *Sender) Wait(ctx context.Context, seq uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.waitUntilLocked(ctx, func() bool { return s.delivered >= seq })
}

// Tell sends a direct message of at most 64 KiB to each member that is connected
// and keeping up. It is not logged, and delivery is not assured.
func (s *Sender) Tell(payload []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.links {
		l.tellLocked(payload)
	}
}

// TellLeader is Tell for the leader alone, or for all if none is reachable.
func (s *Sender) TellLeader(payload []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.links {
		if s.leader == nil || l == s.leader {
			l.tellLocked(payload)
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

// Version returns the protocol version that is known to be in force. Every member
// can read its messages, now and later.
func (s *Sender) Version() int { return int(max(s.version.Load(), 1)) }

// Now returns an estimate of cluster time, and the last stamp known to be in the
// log. Cluster time stands still while there is no leader, so the estimate can
// step back; the stamp never does.
func (s *Sender) Now() (estimate, stamp time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.endpoint.Now().Sub(s.zero), s.stamp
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
