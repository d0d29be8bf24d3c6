package decide

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// Effect is a notice that a leader should send.
type Effect struct {
	txn.Notice
	// Decided marks the moment of decision, as against a repeated answer.
	Decided bool
	// Opened is set with Decided: the cluster time at which the wait for votes began.
	Opened time.Duration

	branches []txn.Branch
	notify   uint64 // of branches
	early    []earlyVote
	also     [3]txn.Process
}

// Recipients appends each process that should get the notice, once.
func (e *Effect) Recipients(to []txn.Process) []txn.Process {
	add := func(p txn.Process) {
		if p != 0 && !slices.Contains(to, p) {
			to = append(to, p)
		}
	}
	for i, b := range e.branches {
		if e.notify>>i&1 == 1 {
			add(b.Process)
		}
	}
	for _, vote := range e.early {
		add(vote.Process)
	}
	for _, p := range e.also {
		add(p)
	}
	return to
}

const everyone = ^uint64(0)
