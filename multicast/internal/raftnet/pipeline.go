package raftnet

import (
	"time"

	"github.com/hashicorp/raft"
)

const (
	// appendBytes is the size at which an append ends. Raft counts only entries, and
	// a follower keeps nothing of an append that an election or an outage cuts short.
	appendBytes = 256 << 10
	// largeAppend is the size that is not sent at a guess.
	largeAppend = 16 << 10
	// repeatAfter is how often an append with no news is sent all the same, to find
	// out that the follower has restarted.
	repeatAfter = 200 * time.Millisecond
)

// firstEntries returns the start of entries that belongs in one append.
func firstEntries(entries []*raft.Log) []*raft.Log {
	bytes := 0
	for i, e := range entries {
		if bytes += len(e.Data); bytes >= appendBytes {
			return entries[:i+1]
		}
	}
	return entries
}

func size(entries []*raft.Log) (bytes int) {
	for _, e := range entries {
		bytes += len(e.Data)
	}
	return bytes
}

// pipeline splits large appends, and leaves out the empty ones that an idle leader
// would send many times a second. Raft calls it from one goroutine, and does not use
// the futures that it returns.
type pipeline struct {
	raft.AppendPipeline
	commit            uint64 // the last commit index sent
	sentAt, skippedAt time.Time
}

// AppendEntriesPipeline implements raft.Transport.
func (t *Transport) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := t.NetworkTransport.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	return &pipeline{AppendPipeline: inner}, nil
}

func (p *pipeline) AppendEntries(
	req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) (raft.AppendFuture, error) {
	news := len(req.Entries) > 0 || req.LeaderCommitIndex != p.commit || time.Since(p.sentAt) >= repeatAfter
	// A transfer of leadership calls in a loop, which only a full pipeline slows down.
	if !news && time.Since(p.skippedAt) >= time.Millisecond {
		p.skippedAt = time.Now()
		return nil, nil
	}
	// A follower commits only as far as the append reaches.
	p.commit, p.sentAt = min(req.LeaderCommitIndex, req.PrevLogEntry+uint64(len(req.Entries))), time.Now()
	for first := firstEntries(req.Entries); len(first) < len(req.Entries); first = firstEntries(req.Entries) {
		part, rest, last := *req, *req, first[len(first)-1]
		part.Entries = first
		if _, err := p.AppendPipeline.AppendEntries(&part, new(raft.AppendEntriesResponse)); err != nil {
			return nil, err
		}
		rest.Entries, rest.PrevLogEntry, rest.PrevLogTerm = req.Entries[len(first):], last.Index, last.Term
		req = &rest
	}
	return p.AppendPipeline.AppendEntries(req, resp)
}
