package store

import (
	"context"
	"sync/atomic"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

type null struct {
	*participantlib.Participant[*nothing]
	prepared *atomic.Int64
}

// OpenNull registers a participant whose branches do no work and store nothing.
func OpenNull(ctx context.Context, c *participantlib.Client, name string) (Store, error) {
	e := new(empty)
	p, err := participantlib.Register(ctx, c, name, e)
	return null{p, &e.prepared}, err
}

func (n null) Work(ctx context.Context, tx *participantlib.Tx, _ []workload.Op, done bool) ([]string, error) {
	work, err := n.Join(ctx, tx)
	if done && err == nil {
		work.branch.Done()
	}
	return nil, err
}

func (null) Rows(context.Context) ([]Row, error) { return nil, nil }

func (n null) InDoubt(context.Context) (int, error) { return int(n.prepared.Load()), nil }

type empty struct{ prepared atomic.Int64 }

func (*empty) Label(_ context.Context, proposed string) (string, error) { return proposed, nil }

func (e *empty) Begin(_ context.Context, b *participantlib.Branch) (*nothing, error) {
	return &nothing{store: e, branch: b}, nil
}

func (*empty) Prepared(context.Context) ([]participantlib.Prepared, error) { return nil, nil }

func (*empty) Resolve(context.Context, participantlib.BranchID, bool) error { return nil }

func (*empty) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	return ids, nil
}

type nothing struct {
	store    *empty
	branch   *participantlib.Branch
	prepared bool
}

func (*nothing) VoteEarly() bool { return true }

func (n *nothing) Prepare(context.Context) (participantlib.Vote, error) {
	n.prepared = true
	n.store.prepared.Add(1)
	return participantlib.Vote{}, nil
}

func (n *nothing) Commit(ctx context.Context) error { return n.Rollback(ctx) }

func (n *nothing) Rollback(context.Context) error {
	if n.prepared {
		n.store.prepared.Add(-1)
	}
	return nil
}
