package site

import (
	"context"
	"errors"
	"time"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/locks"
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
	Ops     []workload.Op
}

// Reply answers a [Request].
type Reply struct {
	Saw      []string // the writer that each op found
	Conflict bool     // an older transaction took the locks instead
}

// Work opens a branch, and runs the ops in it.
func (s *Site) Work(ctx context.Context, r Request) (Reply, error) {
	id := r.Txn.String()
	b, err := s.store.Begin(id, locks.Txn{Started: r.Started, ID: id}, nil)
	if err != nil {
		return Reply{}, err
	}
	s.mu.Lock()
	s.working[r.Txn] = &branch{b, time.Now().Add(s.config.Timeout)}
	s.mu.Unlock()
	saw, err := store.Apply(ctx, store.EngineBranch{Branch: b}, id, r.Ops)
	if err != nil {
		s.drop(r.Txn)
	}
	if errors.Is(err, locks.ErrWounded) {
		return Reply{Conflict: true}, nil
	}
	return Reply{Saw: saw}, err
}

// drop rolls back a transaction's branch, unless a machine has taken it over.
func (s *Site) drop(t protocol.Txn) {
	s.mu.Lock()
	b := s.working[t]
	delete(s.working, t)
	s.mu.Unlock()
	if b != nil {
		s.check(s.end(t, false))
	}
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
