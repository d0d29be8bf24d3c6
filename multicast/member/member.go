// Package member is one member of a multicast group: Raft on BoltDB, behind one
// QUIC port. See package multicast for the guarantees.
//
//	sessions ──▶ receive ──▶ Tracker ── OptDeliver ──▶ Application
//	                │                                      ▲
//	   (leader)  propose ──▶ Raft ──▶ apply ── DefDeliver ─┘
//	   (follower) forward to the leader what stays undelivered
//
// One mutex, Member.mu, orders every call of the application but Decode and
// Admit. The sessions and the peers each have their own, taken after it. None is
// held across I/O, except while a snapshot is restored.
package member

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftnet"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
	"github.com/optcommit/optcommit/optdelivery"
)

var errClosed = errors.New("the member is closed")

// Member is a running member whose application takes messages of type M.
type Member[M any] struct {
	config Config
	app    Application[M]

	ctx  context.Context // ends when the member stops, with the cause
	stop context.CancelCauseFunc
	done chan struct{}
	// workers end with ctx. futures wait on Raft, which never answers some of
	// them once it is shut down, so they must end before that.
	workers, futures sync.WaitGroup

	store    *raftstore.Store
	self     *self
	endpoint *transport.Endpoint
	sessions *sessions
	callers  *callers
	peers    *peers
	moves    *moves
	raftNet  *raftnet.Transport
	raft     *raft.Raft

	mu       sync.Mutex
	replica  *replica[M]
	held     held[M]
	reign    *reign // nil unless leading and caught up
	guessing bool   // the application wants opt-deliveries

	changing  chan struct{}         // a mutex, held across each change of the configuration
	proposing atomic.Pointer[reign] // the last one, for the log store to signal
	clients   atomic.Int32          // connections, but for those of members
}

// Start opens the data directory and begins to serve. It calls app once, before
// any delivery; the application may keep the member, and use it from its
// callbacks on. ctx bounds the start, and not the member's life.
func Start[M any](
	ctx context.Context, config Config, app func(*Member[M]) Application[M],
) (_ *Member[M], err error) {
	m := &Member[M]{done: make(chan struct{}), sessions: newSessions(), guessing: true}
	m.changing = make(chan struct{}, 1)
	m.ctx, m.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	defer func() {
		if err == nil {
			return
		}
		m.stop(err)
		m.release()
		if m.endpoint == nil && config.PacketConn != nil {
			_ = config.PacketConn.Close()
		}
	}()
	if config.PacketConn == nil {
		if config.PacketConn, err = new(net.ListenConfig).ListenPacket(ctx, "udp", config.Listen); err != nil {
			config.PacketConn = nil
			return nil, err
		}
	}
	if m.config, err = config.complete(); err != nil {
		return nil, err
	}
	if m.store, err = raftstore.Open(ctx, m.config.Dir, raftLogger(m.config.Logger)); err != nil {
		return nil, err
	}
	m.store.Failed, m.store.Appended = m.stop, m.appended
	if m.self, err = loadSelf(m.store, m.config.Name); err != nil {
		return nil, err
	}
	m.endpoint = transport.NewEndpoint(m.config.PacketConn, m.config.Identity, m.self.record().ResetKey)
	m.callers = newCallers(m.config.Logger)
	m.endpoint.Refused = m.callers.refuse
	saved, err := loadRevocations(m.store)
	if err != nil {
		return nil, err
	}
	m.endpoint.Revoke(saved.keys())
	if err := m.endpoint.Listen(); err != nil {
		return nil, err
	}
	if m.peers, err = newPeers(m.ctx, m.endpoint, m.self, m.config); err != nil {
		return nil, err
	}
	if err := checkAlone(ctx, m.peers); err != nil {
		return nil, err
	}
	m.moves = &moves{id: m.self.id, advertised: m.config.Advertise}
	m.app = app(m)
	m.replica = newReplica(m.app, delivery[M]{m})
	m.peers.inForce = &m.replica.version
	m.replica.clock, m.replica.stampedAt = m.endpoint.Now, m.endpoint.Now()
	m.held = held[M]{tracker: m.replica.tracker, origins: map[optdelivery.Sender]*origin{}}
	m.held.local = optdelivery.Sender(wire.Digest(randomBytes(wire.SenderKeySize)))
	if err := m.startRaft(); err != nil {
		return nil, err
	}
	for _, work := range []func(){
		m.accept, m.enterGroup, m.stopIfSuperseded, m.logRemoval,
		m.housekeep, m.compact, m.recordMoves, m.keepSightings, func() { m.enforceRevocations(saved) },
	} {
		m.workers.Go(work)
	}
	m.futures.Go(m.followLeadership)
	go func() {
		<-m.ctx.Done()
		m.release()
	}()
	return m, nil
}

// release undoes as much of Start as was done.
func (m *Member[M]) release() {
	defer close(m.done)
	if m.endpoint != nil {
		m.endpoint.Close()
	}
	if m.raft != nil {
		// Cut off, a leader soon steps down and fails its futures. The limit is
		// for a Raft whose main loop has ended on a disk failure.
		m.lock() // no new future starts after this
		m.unlock()
		answered := make(chan struct{})
		go func() {
			m.futures.Wait()
			close(answered)
		}()
		select {
		case <-answered:
		case <-time.After(10 * m.config.ElectionTimeout):
		}
		_ = m.raft.Shutdown().Error()
	}
	m.workers.Wait()
	if m.peers != nil {
		m.peers.wait()
	}
	if m.store != nil {
		_ = m.store.Close()
	}
}

// Close stops the member at once. To spare the group an election, call
// [Member.TransferLeadership] first.
func (m *Member[M]) Close() error {
	m.stop(errClosed)
	<-m.done
	return m.Err()
}

// Done is closed once the member has stopped: by Close, or because of Err.
func (m *Member[M]) Done() <-chan struct{} { return m.done }

// Err returns what stopped the member, such as a full or damaged disk. It is nil
// while the member runs, and after Close.
func (m *Member[M]) Err() error {
	if err := context.Cause(m.ctx); !errors.Is(err, errClosed) {
		return err
	}
	return nil
}

// Ready waits until the member leads, or has caught up with the leader.
func (m *Member[M]) Ready(ctx context.Context) error {
	for {
		problem := m.Status().Problem
		switch {
		case m.ctx.Err() != nil:
			return context.Cause(m.ctx)
		case problem == "":
			return nil
		case !wait.Sleep(ctx, 10*time.Millisecond):
			return fmt.Errorf("member %s is not ready: %s: %w", m.config.Name, problem, ctx.Err())
		}
	}
}

// Connected reports whether a sender has a session with this member. It may be
// called from the application's callbacks.
func (m *Member[M]) Connected(s optdelivery.Sender) bool { return m.sessions.connected(s) }

// Silence returns how long the member has gone without a ping from a sender, or how
// long it has run if it knows of none. A sender that rests is asked for one, and its
// silence counts from then. It may be called from the application's callbacks.
func (m *Member[M]) Silence(s optdelivery.Sender) time.Duration { return m.sessions.silence(s) }

// lock also holds replies back until unlock, so that they leave in one frame.
func (m *Member[M]) lock() {
	m.mu.Lock()
	m.sessions.cork()
}

func (m *Member[M]) unlock() {
	m.sessions.uncork()
	m.mu.Unlock()
}

// Group returns the group's identity, or 0 until it is founded or joined. It may
// be called from the application's callbacks.
func (m *Member[M]) Group() uint64 { return m.self.record().Group }
