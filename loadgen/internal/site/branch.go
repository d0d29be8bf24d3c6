package site

import (
	"context"
	"errors"
	"time"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

// branch is one that has not been asked to vote.
type branch struct {
	*kvstore.Branch
	deadline time.Time
}

// Request asks a participant to do its step of a transaction.
type Request struct {
	Txn     protocol.Txn
	Started time.Duration // of the first attempt: lower is older
	Step    workload.Step
	Hint    participantlib.Hint
	Voters  protocol.Set // the earlier callees that took their hints
}

// Reply answers a [Request].
type Reply struct {
	Saw      []string // the writer that each op found
	Conflict bool     // an older transaction took the locks instead, here or elsewhere
	TookHint bool
}

// Work opens a branch, runs the ops in it, and acts on the hint.
func (s *Site) Work(ctx context.Context, r Request) (Reply, error) {
	id := r.Txn.String()
	b, err := s.store.Begin(id, locks.Txn{Started: r.Started, ID: id}, func(error) { s.wound(r.Txn) })
	if err != nil {
		return Reply{}, err
	}
	s.mu.Lock()
	s.working[r.Txn] = &branch{b, time.Now().Add(s.config.Timeout)}
	s.mu.Unlock()
	saw, err := store.Apply(ctx, store.EngineBranch{Branch: b}, id, r.Step.Ops)
	if err != nil {
		// With hints, a machine may have rolled the branch back for a wound elsewhere.
		if ended := !s.drop(r.Txn); errors.Is(err, locks.ErrWounded) || ended && r.Hint != participantlib.NoHint {
			return Reply{Conflict: true}, nil
		}
		return Reply{}, err
	}

	hint := protocol.Event{Kind: protocol.DoneHere, Voters: r.Voters}
	if r.Hint == participantlib.Last {
		hint.Kind = protocol.Last
		s.config.OnLastStep(traffic.LastStep{ID: id, Step: r.Step, Saw: saw})
	} else if r.Hint == participantlib.NoHint || !b.Early() {
		return Reply{Saw: saw}, nil
	}
	// Not under ctx: a conflict must mean that the branch will never vote.
	switch state := s.hear(s.ctx, s.ask(r.Txn, hint)); {
	case state != protocol.None && state != protocol.Aborted:
		return Reply{Saw: saw, TookHint: true}, nil
	case s.Err() != nil:
		return Reply{}, s.Err()
	}
	s.drop(r.Txn)
	return Reply{Conflict: true}, nil
}

// wound tells the machine of an early voter. A branch that has none finds out by itself.
func (s *Site) wound(t protocol.Txn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a := s.active[t]; a != nil {
		s.post(a, protocol.Event{Kind: protocol.Wound})
	}
}

// drop rolls back a transaction's branch and reports true, unless a machine has taken it over.
func (s *Site) drop(t protocol.Txn) bool {
	s.mu.Lock()
	b := s.working[t]
	delete(s.working, t)
	s.mu.Unlock()
	if b != nil {
		s.check(s.end(t, false))
	}
	return b != nil
}

func (s *Site) abandon(hopeless func(protocol.Txn, *branch) bool) {
	var txns []protocol.Txn
	s.mu.Lock()
	for t, b := range s.working {
		if hopeless(t, b) {
			txns = append(txns, t)
		}
	}
	s.mu.Unlock()
	for _, t := range txns {
		s.drop(t)
	}
}
