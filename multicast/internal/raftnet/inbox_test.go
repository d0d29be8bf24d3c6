package raftnet

import (
	"fmt"
	"testing"

	"github.com/hashicorp/raft"
)

func TestAppendIsTrimmedToWhatTheSnapshotLeavesOpen(t *testing.T) {
	for covered, want := range map[uint64]string{
		9:  "after 10: [11 12 13], commit 13",
		10: "after 0: [11 12 13], commit 13",
		12: "after 0: [13], commit 13",
		20: "after 0: [], commit 13",
	} {
		req := &raft.AppendEntriesRequest{
			PrevLogEntry: 10, LeaderCommitIndex: 30, Entries: []*raft.Log{{Index: 11}, {Index: 12}, {Index: 13}},
		}
		trimAppend(req, covered)
		var left []uint64
		for _, l := range req.Entries {
			left = append(left, l.Index)
		}
		if got := fmt.Sprintf("after %d: %v, commit %d", req.PrevLogEntry, left, req.LeaderCommitIndex); got != want {
			t.Errorf("with a snapshot up to %d: %s; want %s", covered, got, want)
		}
	}
}
