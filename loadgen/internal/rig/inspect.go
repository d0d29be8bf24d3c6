package rig

import (
	"context"
	"errors"
	"maps"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/host"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/participantlib"
)

func (r *rig) Ask(ctx context.Context, text string) checker.Outcome {
	if r.auditor == nil { // a reference protocol has nobody to ask
		return checker.Unknown
	}
	id, err := participantlib.ParseID(text)
	if err == nil {
		err = r.auditor.Outcome(ctx, id)
	}
	switch {
	case err == nil:
		return checker.Committed
	case errors.Is(err, participantlib.ErrAborted):
		return checker.Aborted
	}
	return checker.Unknown
}

func (r *rig) InDoubt(ctx context.Context) (map[string]int, error) {
	return fromStores[int](ctx, r, "InDoubt")
}

func (r *rig) Rows(ctx context.Context) (map[string][]store.Row, error) {
	if r.env.Settings.Replicas > 0 {
		return r.replicaRows(ctx)
	}
	return fromStores[[]store.Row](ctx, r, "Rows")
}

func fromStores[T any](ctx context.Context, r *rig, method string) (map[string]T, error) {
	all := map[string]T{}
	for _, n := range only(r.nodes, (*node).isParticipant) {
		some, err := call[map[string]T](ctx, n, method, host.None(false))
		if err != nil {
			return nil, err
		}
		maps.Copy(all, some)
	}
	return all, nil
}

func (r *rig) memberStates(ctx context.Context, digest bool) ([]host.MemberState, error) {
	var all []host.MemberState
	for _, n := range only(r.nodes, (*node).isMember) {
		some, err := call[[]host.MemberState](ctx, n, "Members", digest)
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	return all, nil
}

func (r *rig) Members(ctx context.Context) ([]checker.Member, error) {
	states, err := r.memberStates(ctx, true)
	var members []checker.Member
	for _, s := range states {
		members = append(members, s.Member)
	}
	return members, err
}

func (r *rig) Term(ctx context.Context) (uint64, error) {
	states, err := r.memberStates(ctx, false)
	var term uint64
	for _, s := range states {
		term = max(term, s.Term)
	}
	return term, err
}

func (r *rig) LiveHeap() uint64 {
	if !r.env.Settings.Processes {
		return measure.LiveHeap()
	}
	var largest uint64
	for _, n := range only(r.nodes, func(n *node) bool { return n.listeners() != nil }) {
		largest = max(largest, n.liveHeap.Load())
	}
	return largest
}
