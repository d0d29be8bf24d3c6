package member

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"github.com/rs/zerolog"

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
	ctx      context.Context
	endpoint *transport.Endpoint
	self     *self
	log      zerolog.Logger
	links    sync.WaitGroup

	mu       sync.Mutex
	all      map[raft.ServerAddress]*peer
	target   uint64    // the leader's applied index at the last tick
	caughtUp time.Time // when this member last reached such a target
}

// peer implements transport.Link.
type peer struct {
	*peers
	id   string
	stop context.CancelFunc
	wake transport.Signal

	// Guarded by peers.mu.
	conn     *transport.Conn // nil while down
	up       chan struct{}   // closed while conn is set
	status   *wire.Status
	heard    time.Time
	problem  error
	listed   time.Time // when it was last in the configuration
	forwards []*wire.Run
}

func newPeers(ctx context.Context, e *transport.Endpoint, s *self, log zerolog.Logger) *peers {
	return &peers{ctx: ctx, endpoint: e, self: s, log: log, all: map[raft.ServerAddress]*peer{}}
}

func (ps *peers) wait() {
	ps.mu.Lock() // no link starts after this
	clear(ps.all)
	ps.mu.Unlock()
	ps.links.Wait()
}

// get needs ps.mu.
func (ps *peers) get(a raft.ServerAddress) *peer {
	p := ps.all[a]
	if p == nil {
		id, addr := splitAddress(a)
		ctx, stop := context.WithCancel(ps.ctx)
		p = &peer{peers: ps, id: id, stop: stop, wake: transport.NewSignal(), up: make(chan struct{}), status: new(wire.Status), listed: time.Now()}
		ps.all[a] = p
		if ctx.Err() == nil {
			ps.links.Go(func() { ps.endpoint.Keep(ctx, addr, p, p.wake) })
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
		if string(s.ID) != ps.self.id {
			ps.get(s.Address).listed = time.Now()
		}
	}
	for a, p := range ps.all {
		if time.Since(p.listed) > transport.DeadAfter {
			p.stop()
			delete(ps.all, a)
		}
	}
}

// connection waits for the link to a member to be up.
func (ps *peers) connection(ctx context.Context, a raft.ServerAddress) (*transport.Conn, error) {
	for {
		ps.mu.Lock()
		p := ps.get(a)
		conn, up := p.conn, p.up
		ps.mu.Unlock()
		if conn != nil {
			return conn, nil
		}
		select {
		case <-up:
		case <-ctx.Done():
			return nil, errors.New("member " + nameOf(p.id) + " is not reachable")
		}
	}
}

// byID needs ps.mu.
func (ps *peers) byID(id string) *peer {
	for _, p := range ps.all {
		if p.id == id && p.conn != nil {
			return p
		}
	}
	return nil
}

func (ps *peers) forward(leader string, runs []*wire.Run) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p := ps.byID(leader); p != nil {
		p.forwards = runs
		p.wake.Raise()
	}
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
	if p := ps.byID(leader); p != nil && p.status.Leading {
		ps.target = p.status.Applied
	}
}

func (ps *peers) keepingUp() bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return time.Since(ps.caughtUp) < time.Second
}

func (p *peer) Hello() *wire.Hello { return p.self.hello(wire.Purpose_PURPOSE_PEER, p.id) }

func (p *peer) Opened(conn *transport.Conn, _ *wire.Welcome) error {
	if !conn.Claims.Allows(nameOf(p.id)) {
		return transport.Refuse(wire.Code_CODE_FORBIDDEN, "the certificate of member %s is for %q", nameOf(p.id), conn.Claims.Names)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conn, p.problem = conn, nil
	close(p.up)
	p.log.Info().Str("peer", nameOf(p.id)).Msg("peer connected")
	return nil
}

func (p *peer) Fill(up *wire.Up) (more bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for size := 0; len(p.forwards) > 0 && size < wire.BatchBytes; p.forwards = p.forwards[1:] {
		up.Runs = append(up.Runs, p.forwards[0])
		size += p.forwards[0].SizeVT()
	}
	return len(p.forwards) > 0
}

func (p *peer) Receive(down *wire.Down) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if down.Status != nil {
		p.status, p.heard = down.Status, time.Now()
	}
	return nil
}

func (p *peer) Closed(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() == nil && (p.problem == nil || transport.Lasting(err) && err.Error() != p.problem.Error()) {
		p.log.Warn().Str("peer", nameOf(p.id)).Err(err).Msg("peer not reachable")
	}
	if p.conn != nil {
		p.conn, p.up = nil, make(chan struct{})
	}
	p.problem, p.forwards = err, nil
}
