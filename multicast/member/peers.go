package member

import (
	"cmp"
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/latency"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// A member's ID is "name/instance", and Raft knows it at "id@host:port". A wiped
// disk gets a new instance, so it cannot pass for the voter that it was.

func raftAddress(id, addr string) raft.ServerAddress { return raft.ServerAddress(id + "@" + addr) }

func splitAddress(a raft.ServerAddress) (id, addr string) {
	id, addr, _ = strings.Cut(string(a), "@")
	return id, addr
}

func nameOf(id string) string {
	name, _, _ := strings.Cut(id, "/")
	return name
}

// peers keeps a live connection to every other member, so that an election never
// waits for a handshake or stumbles on a dead connection.
type peers struct {
	ctx       context.Context
	endpoint  *transport.Endpoint
	self      *self
	config    Config
	sightings *sightings
	inForce   *atomic.Uint32 // the replica's version
	links     sync.WaitGroup

	mu         sync.Mutex
	all        map[raft.ServerAddress]*peer // a member may have several: see moves.go
	advertised map[string]string            // by member ID: what each gave when it last called
	opened     chan struct{}                // closed and replaced when a link opens
	roundTrips map[string]*latency.Counter  // by member name
	target     uint64                       // the leader's applied index at the last tick
	caughtUp   time.Time                    // when this member last reached such a target
}

func newPeers(ctx context.Context, e *transport.Endpoint, s *self, config Config) (ps *peers, err error) {
	ps = &peers{
		ctx: ctx, endpoint: e, self: s, config: config,
		all: map[raft.ServerAddress]*peer{}, advertised: map[string]string{}, opened: make(chan struct{}),
		roundTrips: map[string]*latency.Counter{},
	}
	ps.sightings, err = loadSightings(s.store)
	return ps, err
}

func (ps *peers) wait() {
	ps.mu.Lock() // no link starts after this
	clear(ps.all)
	ps.mu.Unlock()
	ps.links.Wait()
}

// dialLocked returns the link to an address, and starts it if need be.
func (ps *peers) dialLocked(a raft.ServerAddress) *peer {
	p := ps.all[a]
	if p == nil {
		ctx, stop := context.WithCancel(ps.ctx)
		p = &peer{peers: ps, stop: stop, wake: wait.NewSignal(), status: new(wire.Status), wanted: time.Now()}
		p.id, p.addr = splitAddress(a)
		ps.all[a] = p
		if ctx.Err() == nil {
			ps.links.Go(func() { ps.endpoint.Keep(ctx, p.addr, p, p.wake) })
		}
	}
	return p
}

// follow matches the links to the configuration. That of a removed member stays
// a little longer, so that it can be told of its removal.
func (ps *peers) follow(servers []raft.Server) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, s := range servers {
		id := string(s.ID)
		if id == ps.self.id {
			continue
		}
		listed := ps.dialLocked(s.Address)
		listed.wanted = time.Now()
		for _, addr := range []string{ps.config.Peers[nameOf(id)], ps.advertised[id]} {
			if listed.conn == nil && addr != "" {
				ps.dialLocked(raftAddress(id, addr)).wanted = time.Now()
			}
		}
	}
	for a, p := range ps.all {
		if time.Since(p.wanted) > transport.DeadAfter {
			p.stop()
			delete(ps.all, a)
		}
	}
}

// advertises notes the address that a member has given for itself.
func (ps *peers) advertises(id, addr string) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if transport.CheckAddress(addr) == nil {
		ps.advertised[id] = addr
	}
}

// openLocked returns a link to a member that is open, or nil. Of several it
// always chooses the same.
func (ps *peers) openLocked(id string) (found *peer) {
	for _, p := range ps.all {
		if p.id == id && p.conn != nil && (found == nil || p.addr < found.addr) {
			found = p
		}
	}
	return found
}

// linkLocked returns the link to the member that is listed at a: the one to that
// address, unless only another is open. It may be nil.
func (ps *peers) linkLocked(a raft.ServerAddress) *peer {
	listed := ps.all[a]
	if id, _ := splitAddress(a); listed == nil || listed.conn == nil {
		return cmp.Or(ps.openLocked(id), listed)
	}
	return listed
}

// connection returns that to a member, or else a channel that is closed when it is
// worth asking again.
func (ps *peers) connection(a raft.ServerAddress) (*transport.Conn, <-chan struct{}) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.dialLocked(a)
	return ps.linkLocked(a).conn, ps.opened
}

func unreachable(a raft.ServerAddress) error {
	id, _ := splitAddress(a)
	return errors.New("member " + nameOf(id) + " is not reachable")
}

// Reach implements raftnet.Peers.
func (ps *peers) Reach(ctx context.Context, a raft.ServerAddress) error {
	for {
		conn, opened := ps.connection(a)
		if conn != nil {
			return nil
		}
		select {
		case <-opened:
		case <-ctx.Done():
			return unreachable(a)
		}
	}
}

// OpenRaft implements raftnet.Peers.
func (ps *peers) OpenRaft(ctx context.Context, a raft.ServerAddress) (net.Conn, error) {
	conn, _ := ps.connection(a)
	if conn == nil {
		return nil, unreachable(a)
	}
	id, _ := splitAddress(a)
	stream, _, err := conn.Open(ctx, ps.self.hello(wire.Purpose_PURPOSE_RAFT, id))
	if err != nil {
		return nil, err
	}
	return stream, nil
}

// RoundTrip implements raftnet.Peers.
func (ps *peers) RoundTrip(id raft.ServerID) time.Duration {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.openLocked(string(id)); p != nil {
		return p.conn.RoundTrip()
	}
	return 0
}

// wayTo returns the connection to a member that leads, if there is one, and whether
// it has taken all that was to be forwarded on it.
func (ps *peers) wayTo(leader string) (conn *transport.Conn, drained bool) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.openLocked(leader); p != nil {
		return p.conn, len(p.forwards) == 0
	}
	return nil, false
}

func (ps *peers) forward(on *transport.Conn, runs []*wire.Run) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range ps.all {
		if p.conn == on && len(runs) > 0 {
			p.forwards = runs
			p.wake.Raise()
		}
	}
}

// movedTo returns the address at which a member asks to be listed, or "".
func (ps *peers) movedTo(a raft.ServerAddress) string {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.linkLocked(a); p != nil && p.conn != nil {
		return p.status.MovedTo
	}
	return ""
}

// observe notes whether this member keeps up with the leader. Raft cannot tell:
// a follower's commit index stops at the end of its own log.
func (ps *peers) observe(leader string, applied uint64) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.target > 0 && applied >= ps.target || leader == ps.self.id && applied > 0 {
		ps.caughtUp = time.Now()
	}
	ps.target = 0
	if p := ps.openLocked(leader); p != nil && p.status.Leading {
		ps.target = p.status.Applied
	}
}

func (ps *peers) keepingUp() bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return time.Since(ps.caughtUp) < time.Second
}
