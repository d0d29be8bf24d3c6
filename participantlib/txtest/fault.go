package txtest

import (
	"errors"
	"slices"

	"github.com/optcommit/optcommit/participantlib"
)

// Fault is an end that a test forces on a commit.
type Fault string

const (
	// Abort rolls the transaction back with [participantlib.ReasonRefused]. Run does not retry.
	Abort Fault = "abort"
	// Retry rolls it back with [participantlib.ReasonConflict]. Run calls its function again.
	Retry Fault = "retry"
	// UnknownCommit commits it, and reports [participantlib.ErrUnknown]. Client.Outcome tells the truth.
	UnknownCommit Fault = "unknown commit"
	// UnknownAbort rolls it back, and reports the same.
	UnknownAbort Fault = "unknown abort"
)

var errForced = errors.New("forced by txtest")

// Force gives one fault to each of the next commits, in order, whichever of the cluster's clients
// makes them. All of the transaction's work is done first. One whose work fails, or that aborts by
// itself, takes none. Until all are taken, the hint Last lets no callee commit.
//
// The test fails if it ends with a fault that no commit has taken.
func (c *Cluster) Force(faults ...Fault) {
	c.t.Helper()
	for _, f := range faults {
		if !slices.Contains([]Fault{Abort, Retry, UnknownCommit, UnknownAbort}, f) {
			c.t.Errorf("txtest: there is no fault %q", f)
			return
		}
	}
	c.rig.mu.Lock()
	defer c.rig.mu.Unlock()
	c.rig.faults = append(c.rig.faults, faults...)
}

func (r *rig) Forcing() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.faults) > 0
}

func (r *rig) Force(id participantlib.ID) (*participantlib.AbortError, func(error) error) {
	refused := &participantlib.AbortError{Reason: participantlib.ReasonRefused, Cause: errForced}
	unknown := &participantlib.UnknownError{ID: id, Cause: errForced}
	switch r.take() {
	case Abort:
		return refused, nil
	case Retry:
		return &participantlib.AbortError{Reason: participantlib.ReasonConflict, Cause: errForced}, nil
	case UnknownAbort:
		return refused, func(error) error { return unknown }
	case UnknownCommit:
		return nil, func(outcome error) error {
			if outcome == nil {
				return unknown
			}
			r.putBack(UnknownCommit)
			return outcome
		}
	}
	return nil, nil
}

func (r *rig) take() (next Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.faults) > 0 {
		next, r.faults = r.faults[0], r.faults[1:]
	}
	return next
}

func (r *rig) putBack(f Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults = slices.Insert(r.faults, 0, f)
}
