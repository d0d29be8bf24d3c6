package raftnet

import (
	"io"
	"time"

	"github.com/hashicorp/raft"
)

// Consumer returns the calls of other members, as Run passes them on.
func (t *Transport) Consumer() <-chan raft.RPC { return t.inbox }

// Run passes calls on to r until the member stops.
//
// It makes up for a follower's Raft, which checks a leader's calls against
// its log and overlooks its snapshot. If the log has lost or never had the entry
// before an append, Raft turns the append down though the snapshot covers that
// entry; the leader answers with a snapshot, and so on for ever.
func (t *Transport) Run(r *raft.Raft) {
	t.raft.Store(r)
	last := &echo{due: time.NewTimer(t.streams.Timeout)}
	defer last.due.Stop()
	for {
		var rpc raft.RPC
		select {
		case rpc = <-t.NetworkTransport.Consumer():
			if req, ok := rpc.Command.(*raft.AppendEntriesRequest); ok {
				t.noteHeartbeat(last, req)
			}
		case <-last.due.C:
			var ok bool
			if rpc, ok = t.repeatHeartbeat(last); !ok {
				continue
			}
		case <-t.streams.ctx.Done():
			return
		}
		switch req := rpc.Command.(type) {
		case *raft.AppendEntriesRequest:
			trimAppend(req, t.streams.Covered())
		case *raft.InstallSnapshotRequest:
			// Raft would replace its state by the older one, or fail to find
			// that, since only the newest snapshot is kept.
			if req.Term == r.CurrentTerm() && req.LastLogIndex <= t.streams.Covered() {
				_, err := io.Copy(io.Discard, rpc.Reader)
				rpc.Respond(&raft.InstallSnapshotResponse{Term: req.Term, Success: err == nil}, err)
				continue
			}
		}
		select {
		case t.inbox <- rpc:
		case <-t.streams.ctx.Done():
			return
		}
	}
}

// trimAppend leaves out what a snapshot covers. That is committed, so it matches
// the log of any leader whose term Raft accepts, and needs no check.
func trimAppend(req *raft.AppendEntriesRequest, covered uint64) {
	// Raft would commit up to the end of its own log, which may be overruled
	// beyond what this call vouches for.
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, req.PrevLogEntry+uint64(len(req.Entries)))
	if req.PrevLogEntry <= covered {
		req.Entries = req.Entries[min(covered-req.PrevLogEntry, uint64(len(req.Entries))):]
		req.PrevLogEntry, req.PrevLogTerm = 0, 0
	}
}
