package member

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/raftstore"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	raftTimeout = 2 * time.Second
	// hungAfter is the number of election timeouts that one append may take.
	hungAfter = 10
)

var errHung = errors.New("this member's disk hangs")

// raftStreams is a raft.StreamLayer on the connections between members.
type raftStreams struct {
	ctx      context.Context
	close    context.CancelFunc
	peers    *peers
	addr     raft.ServerAddress
	incoming chan net.Conn
	hung     func() bool
}

func newRaftStreams(ctx context.Context, ps *peers, addr raft.ServerAddress, hung func() bool) *raftStreams {
	s := &raftStreams{peers: ps, addr: addr, incoming: make(chan net.Conn), hung: hung}
	s.ctx, s.close = context.WithCancel(context.WithoutCancel(ctx))
	return s
}

func (s *raftStreams) offer(c net.Conn) {
	select {
	case s.incoming <- c:
	case <-s.ctx.Done():
	}
}

func (s *raftStreams) Accept() (net.Conn, error) {
	select {
	case c := <-s.incoming:
		return c, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s *raftStreams) Dial(a raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	if s.hung() {
		return nil, errHung
	}
	ctx, cancel := context.WithTimeout(s.peers.ctx, timeout)
	defer cancel()
	conn, err := s.peers.connection(ctx, a)
	if err != nil {
		return nil, err
	}
	id, _ := splitAddress(a)
	stream, _, err := conn.Open(ctx, s.peers.self.hello(wire.Purpose_PURPOSE_RAFT, id))
	if err != nil {
		return nil, err
	}
	return outgoing{stream, s.hung}, nil
}

// outgoing falls silent while the disk hangs. Heartbeats touch no disk, so they
// would keep a leader in place that can decide nothing.
type outgoing struct {
	net.Conn
	hung func() bool
}

func (o outgoing) Write(p []byte) (int, error) {
	if o.hung() {
		return 0, errHung
	}
	return o.Conn.Write(p)
}

func (s *raftStreams) Close() error {
	s.close()
	return nil
}

func (s *raftStreams) Addr() net.Addr  { return s }
func (s *raftStreams) Network() string { return "optcommit" }
func (s *raftStreams) String() string  { return string(s.addr) }

// raftTransport mends some habits of Raft's own. It embeds the struct, not the
// interface, or pre-vote would be lost.
type raftTransport struct {
	*raft.NetworkTransport
	peers *peers
	store *raftstore.Store
	inbox chan raft.RPC
	raft  atomic.Pointer[raft.Raft]
}

const raftPool = 3

func newRaftTransport(s *raftStreams, store *raftstore.Store, logger hclog.Logger) *raftTransport {
	return &raftTransport{peers: s.peers, store: store, inbox: make(chan raft.RPC), NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream:  s,
		Logger:  logger,
		MaxPool: raftPool,
		Timeout: raftTimeout,
		// A shallow pipeline can deadlock after a rejected append, and costs
		// distant members a round trip.
		MaxRPCsInFlight:         128,
		MsgpackUseNewTimeFormat: true,
	})}
}

// SetHeartbeatHandler declines the fast path, which changes the term outside
// Raft's main loop and can split logs.
func (t *raftTransport) SetHeartbeatHandler(func(raft.RPC)) {}

// wanted reports whether this member still leads in term, with target listed.
func (t *raftTransport) wanted(target raft.ServerAddress, term uint64) bool {
	r := t.raft.Load()
	return r != nil && r.State() == raft.Leader && r.CurrentTerm() == term &&
		slices.ContainsFunc(r.GetConfiguration().Configuration().Servers, func(s raft.Server) bool { return s.Address == target })
}

// AppendEntries retries here, since Raft's back-off from a dead follower grows
// to 10 s, and would keep it behind for that long after its return.
func (t *raftTransport) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	heartbeat := req.PrevLogEntry == 0 && len(req.Entries) == 0
	for {
		err := t.NetworkTransport.AppendEntries(id, target, req, resp)
		if err == nil || heartbeat || !t.wanted(target, req.Term) || !transport.Sleep(t.peers.ctx, 10*time.Millisecond) {
			return err
		}
	}
}

// InstallSnapshot waits for the follower, for the same reason.
func (t *raftTransport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	for reached := false; !reached && t.peers.ctx.Err() == nil && t.wanted(target, req.Term); {
		ctx, cancel := context.WithTimeout(t.peers.ctx, raftTimeout)
		_, err := t.peers.connection(ctx, target)
		cancel()
		reached = err == nil
	}
	return t.NetworkTransport.InstallSnapshot(id, target, req, resp, data)
}

// pastStale repeats a call until the pool has no stream left from a connection
// that has since closed. Each would otherwise cost a round of an election.
func pastStale(call func() error) (err error) {
	for began, try := time.Now(), 0; try <= raftPool && time.Since(began) < raftTimeout; try++ {
		if err = call(); err == nil {
			break
		}
	}
	return err
}

func (t *raftTransport) RequestPreVote(id raft.ServerID, target raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	return pastStale(func() error { return t.NetworkTransport.RequestPreVote(id, target, req, resp) })
}

func (t *raftTransport) RequestVote(id raft.ServerID, target raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return pastStale(func() error { return t.NetworkTransport.RequestVote(id, target, req, resp) })
}

func (t *raftTransport) TimeoutNow(id raft.ServerID, target raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	return pastStale(func() error { return t.NetworkTransport.TimeoutNow(id, target, req, resp) })
}
