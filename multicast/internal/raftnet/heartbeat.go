package raftnet

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/transport"
)

// A backlog fills the queues of a slow path, and heartbeats then take longer than the
// election timeout. Each new leader would be deposed by its own appends before one of
// them had arrived. Raft's timeouts cannot all be changed while it runs, so the
// transport stretches them while the path is known to be slow: a follower's repeats
// the last heartbeat, and a leader's gives a refusal in place of a late answer, which
// Raft counts as contact and as nothing else. Raft's safety rests on neither timeout.

// roundTrips is the silence that is put down to the path.
const roundTrips = 6

func isHeartbeat(req *raft.AppendEntriesRequest) bool {
	return req.PrevLogEntry == 0 && len(req.Entries) == 0 && req.LeaderCommitIndex == 0
}

// slow reports whether the path to a member explains a silence that will have lasted
// until Raft's timeout ends. On a quick path it never does.
func (t *Transport) slow(id raft.ServerID, heard time.Time) bool {
	patience := roundTrips * t.streams.Peers.RoundTrip(id)
	if patience > 0 && t.streams.congestion.recent() {
		patience += transport.DeadAfter // for lost packets
	}
	return time.Since(heard)+t.streams.Timeout < patience
}

// heartbeats is a leader's, to one follower in one term. Raft sends them from one
// goroutine, but for a moment after the follower's address has changed.
type heartbeats struct {
	term uint64

	mu      sync.Mutex
	pending *heartbeat // sent, and its result not yet taken
	heard   time.Time  // when the last answer came, or else when the term began
}

type heartbeat struct {
	done chan struct{} // closed once the rest is set
	resp raft.AppendEntriesResponse
	err  error
	at   time.Time
}

func (t *Transport) heartbeatsTo(id raft.ServerID, term uint64) *heartbeats {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.heartbeats[id]; h == nil || h.term != term {
		t.heartbeats[id] = &heartbeats{term: term, heard: time.Now()}
	}
	return t.heartbeats[id]
}

func (t *Transport) sendHeartbeat(
	id raft.ServerID, target raft.ServerAddress, req raft.AppendEntriesRequest,
) (raft.AppendEntriesResponse, error) {
	h := t.heartbeatsTo(id, req.Term)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.pending == nil {
		call := &heartbeat{done: make(chan struct{})}
		h.pending = call
		t.calls.Go(func() {
			defer close(call.done)
			call.err = t.NetworkTransport.AppendEntries(id, target, &req, &call.resp)
			call.at = time.Now()
		})
	}
	check := time.NewTicker(t.streams.Timeout / 4)
	defer check.Stop()
	for {
		select {
		case <-h.pending.done:
			call := h.pending
			if h.pending = nil; call.err == nil {
				h.heard = call.at
			}
			return call.resp, call.err
		case <-check.C:
			if t.slow(id, h.heard) {
				return raft.AppendEntriesResponse{Term: req.Term}, nil
			}
		}
	}
}

// echo is a follower's memory of the last heartbeat.
type echo struct {
	req raft.AppendEntriesRequest
	at  time.Time
	due *time.Timer // stopped once the silence is too long
}

func (t *Transport) noteHeartbeat(e *echo, req *raft.AppendEntriesRequest) {
	if isHeartbeat(req) && req.Term >= e.req.Term {
		e.req, e.at = *req, time.Now()
		e.due.Reset(t.streams.Timeout / 2)
	}
}

// repeatHeartbeat returns the last heartbeat as a new call, if it may be repeated.
func (t *Transport) repeatHeartbeat(e *echo) (rpc raft.RPC, ok bool) {
	ok = t.slow(raft.ServerID(e.req.ID), e.at)
	if ok || time.Since(e.at) < t.streams.Timeout { // the round trip may be about to grow
		e.due.Reset(t.streams.Timeout / 4)
	}
	return raft.RPC{Command: new(e.req), RespChan: make(chan raft.RPCResponse, 1)}, ok
}
