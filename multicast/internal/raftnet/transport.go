// Package raftnet is Raft's transport: hashicorp/raft's own protocol, on streams of
// the connections that members keep to each other. It also corrects those of the
// library's habits that can be corrected from there; docs/architecture.md lists them.
//
// No call has a time limit, since a large one on a slow path would meet any. A call
// ends with its connection, which is given up once the peer falls silent.
package raftnet

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
)

// poolSize is the number of unused streams that are kept for each member.
const poolSize = 3

// Peers is the connections to the other members.
type Peers interface {
	// Reach waits until the member is connected.
	Reach(context.Context, raft.ServerAddress) error
	// OpenRaft opens a stream on that connection.
	OpenRaft(context.Context, raft.ServerAddress) (net.Conn, error)
	// RoundTrip returns the present one to a member, or 0 if that is not connected.
	RoundTrip(raft.ServerID) time.Duration
}

// Config is what a Transport needs of its member.
type Config struct {
	Address raft.ServerAddress
	Peers   Peers
	Timeout time.Duration // for elections
	Covered func() uint64 // the last index in the snapshot
	Hung    func() bool   // a write to the log is taking far too long
	Logger  hclog.Logger
}

// Transport embeds the struct, not the interface, or pre-vote would be lost.
type Transport struct {
	*raft.NetworkTransport
	streams   *streams
	inbox     chan raft.RPC
	raft      atomic.Pointer[raft.Raft] // nil until Run
	calls     sync.WaitGroup
	snapshots atomic.Int32              // being sent
	backlogAt atomic.Pointer[time.Time] // when a follower was last sent one

	mu         sync.Mutex
	heartbeats map[raft.ServerID]*heartbeats
}

// New returns a transport that makes calls until ctx ends.
func New(ctx context.Context, config Config) *Transport {
	s := &streams{Config: config, ctx: ctx, incoming: make(chan net.Conn)}
	s.closed, s.close = context.WithCancel(context.WithoutCancel(ctx))
	inner := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream:  s,
		Logger:  config.Logger,
		MaxPool: poolSize,
		// A shallow pipeline can deadlock after a rejected append, and costs
		// distant members a round trip.
		MaxRPCsInFlight:         128,
		MsgpackUseNewTimeFormat: true,
	})
	t := &Transport{
		NetworkTransport: inner, streams: s, inbox: make(chan raft.RPC), heartbeats: map[raft.ServerID]*heartbeats{},
	}
	s.deposed = t.deposed
	return t
}

func (t *Transport) noteBacklog() { t.backlogAt.Store(new(time.Now())) }

// CatchingUp reports whether a follower is being sent a snapshot, or the log after one.
func (t *Transport) CatchingUp() bool {
	at := t.backlogAt.Load()
	return t.snapshots.Load() > 0 || at != nil && time.Since(*at) < openLimit
}

// deposed spares a snapshot, which a follower goes on installing whoever leads.
func (t *Transport) deposed() bool {
	r := t.raft.Load()
	return r != nil && r.State() != raft.Leader && t.snapshots.Load() == 0
}

// Close is for when the connections have been closed, and Raft makes no more calls.
func (t *Transport) Close() error {
	t.calls.Wait()
	return t.NetworkTransport.Close()
}

// Serve hands Raft a stream that another member has opened.
func (t *Transport) Serve(c net.Conn) {
	select {
	case t.streams.incoming <- &incoming{Conn: c, streams: t.streams}:
	case <-t.streams.closed.Done():
	}
}

// SetHeartbeatHandler declines the fast path, which changes the term outside
// Raft's main loop and can split logs.
func (t *Transport) SetHeartbeatHandler(func(raft.RPC)) {}

// wanted reports whether this member still leads in term, with target listed.
func (t *Transport) wanted(target raft.ServerAddress, term uint64) bool {
	r := t.raft.Load()
	if r == nil || r.State() != raft.Leader || r.CurrentTerm() != term || t.streams.ctx.Err() != nil {
		return false
	}
	listed := func(s raft.Server) bool { return s.Address == target }
	return slices.ContainsFunc(r.GetConfiguration().Configuration().Servers, listed)
}

// AppendEntries retries here, since Raft's back-off from a dead follower grows
// to 10 s, and would keep it behind for that long after its return.
func (t *Transport) AppendEntries(
	id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) (err error) {
	if isHeartbeat(req) {
		*resp, err = t.sendHeartbeat(id, target, *req)
		return err
	}
	req.Entries = firstEntries(req.Entries) // Raft reads from req what was sent, and goes on from there
	for {
		err := t.probeAndAppend(id, target, req, resp)
		if err == nil || !t.wanted(target, req.Term) {
			return err
		}
		wait.Sleep(t.streams.ctx, 10*time.Millisecond)
	}
}

// probeAndAppend sends a large append only once the follower's log is known to match.
func (t *Transport) probeAndAppend(
	id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) error {
	if size(req.Entries) > largeAppend {
		probe := *req
		probe.Entries = nil
		if err := t.NetworkTransport.AppendEntries(id, target, &probe, resp); err != nil || !resp.Success {
			return err
		}
		*resp = raft.AppendEntriesResponse{}
		t.noteBacklog()
	}
	return t.NetworkTransport.AppendEntries(id, target, req, resp)
}

// InstallSnapshot waits for the follower, as AppendEntries does.
func (t *Transport) InstallSnapshot(
	id raft.ServerID, target raft.ServerAddress,
	req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader,
) error {
	for reached := false; !reached && t.wanted(target, req.Term); {
		reached = t.streams.reach(target) == nil
	}
	t.snapshots.Add(1)
	defer t.snapshots.Add(-1)
	defer t.noteBacklog()
	if req.LastLogIndex < t.streams.Covered() { // the log after it may be gone, so it would be sent in vain
		return errors.New("a newer snapshot has been taken meanwhile")
	}
	return t.NetworkTransport.InstallSnapshot(id, target, req, resp, data)
}

// pastStale repeats a call until the pool has no stream left from a connection
// that has since closed. Each would otherwise cost a round of an election.
func pastStale(call func() error) (err error) {
	for began, try := time.Now(), 0; try <= poolSize && time.Since(began) < reachLimit; try++ {
		if err = call(); err == nil {
			break
		}
	}
	return err
}

// RequestPreVote implements raft.WithPreVote.
func (t *Transport) RequestPreVote(
	id raft.ServerID, target raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse,
) error {
	return pastStale(func() error { return t.NetworkTransport.RequestPreVote(id, target, req, resp) })
}

// RequestVote implements raft.Transport.
func (t *Transport) RequestVote(
	id raft.ServerID, target raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse,
) error {
	return pastStale(func() error { return t.NetworkTransport.RequestVote(id, target, req, resp) })
}

// TimeoutNow implements raft.Transport.
func (t *Transport) TimeoutNow(
	id raft.ServerID, target raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse,
) error {
	return pastStale(func() error { return t.NetworkTransport.TimeoutNow(id, target, req, resp) })
}
