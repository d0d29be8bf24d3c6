package branch

import (
	"slices"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// Visit is one run of a call. A transport that repeats a request makes several
// tries of one call, and the caller adds the receipt of only one.
type Visit struct{ Call, Try uint64 }

// Path is a visit after those that led to it. The initiator's is empty.
type Path []Visit

// Within reports whether p is outer's visit, or was called from it.
func (p Path) Within(outer Path) bool {
	return len(outer) == 0 || slices.Contains(p, outer[len(outer)-1])
}

// Repeats reports whether p and q stem from different tries of one call. They must
// not share a branch, since only one of them is meant to commit.
func (p Path) Repeats(q Path) bool {
	return slices.ContainsFunc(p, func(a Visit) bool {
		return slices.ContainsFunc(q, func(b Visit) bool { return a.Call == b.Call && a.Try != b.Try })
	})
}

// Share admits a further visit, if the branch is still open. share is random.
func (m *Machine) Share(share uint64) bool {
	if m.State == Working {
		m.tally, m.shared = m.tally+share, true
	}
	return m.State == Working
}

// Accounted reports whether a list names exactly the visits that its branches in
// one process have had. find returns that process's branch with a nonce, or nil.
// It is false too if a listed branch is gone. No branch may prepare unless it is true.
func Accounted(list []txn.Branch, process txn.Process, find func(nonce uint64) *Machine) bool {
	var shares, tallies uint64
	for _, entry := range list {
		if entry.Process != process {
			continue
		}
		if m := find(entry.Nonce); m != nil {
			shares += m.tally
		} else {
			tallies += entry.Nonce
		}
	}
	return shares == tallies
}
