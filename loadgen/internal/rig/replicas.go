package rig

import (
	"context"
	"slices"
	"sync"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// unanswered is a sink that notes the transactions whose clients have had no outcome,
// and so may not know what they read.
type unanswered struct {
	traffic.Sink
	mu     sync.Mutex
	groups map[string][]int // by ID: those whose reads are in the history
}

func (u *unanswered) Intent(t checker.Txn) {
	u.Sink.Intent(t)
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(t.Accesses) == 0 {
		u.groups[t.ID] = nil
	}
}

// LastStep passes on the first account of each group.
func (u *unanswered) LastStep(s traffic.LastStep) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if known, ok := u.groups[s.ID]; ok && !slices.Contains(known, s.Step.Participant) {
		u.groups[s.ID] = append(known, s.Step.Participant)
		u.Sink.LastStep(s)
	}
}

func (u *unanswered) Attempt(a traffic.Attempt) {
	u.Sink.Attempt(a)
	u.mu.Lock()
	defer u.mu.Unlock()
	if a.Outcome != checker.Unknown {
		delete(u.groups, a.ID)
	}
}

func (u *unanswered) ids() map[string]bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	ids := map[string]bool{}
	for id := range u.groups {
		ids[id] = true
	}
	return ids
}

// replicaRows lets the first replica of each group stand for it, since Members compares
// the others with that one. It also completes the history from their journals.
func (r *rig) replicaRows(ctx context.Context) (map[string][]store.Row, error) {
	all, err := fromStores[[]store.Row](ctx, r, "Rows")
	if err != nil {
		return nil, err
	}
	s, rows := r.env.Settings, map[string][]store.Row{}
	for group := range s.Groups() {
		rows[workload.StoreName(group)] = all[workload.StoreName(group*s.Replicas)]
	}
	if u, ok := r.env.Sink.(*unanswered); ok {
		for _, n := range only(r.nodes, (*node).isParticipant) {
			reads, err := call[[]traffic.LastStep](ctx, n, "Recall", u.ids())
			if err != nil {
				return nil, err
			}
			for _, step := range reads {
				u.LastStep(step)
			}
		}
	}
	return rows, nil
}
