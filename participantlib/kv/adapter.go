package kv

import (
	"context"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/filestore"
)

// adapter is the engine as a [participantlib.Store].
type adapter struct {
	filestore.Adapter[*kvstore.Store]
}

func adapt(engine *kvstore.Store) (a adapter) {
	a.Engine = engine
	return a
}

func (a adapter) Begin(_ context.Context, b *participantlib.Branch) (*work, error) {
	txn := b.LockTxn()
	engine, err := a.Engine.Begin(filestore.Name(txn.ID, b.ID().Nonce), txn, func(err error) { _ = b.Fail(err) })
	if err != nil {
		return nil, closed(err)
	}
	return &work{Branch{guard: b, engine: engine}, a.Engine}, nil
}

// work is the library's side of a branch, which applications never see.
type work struct {
	Branch
	store *kvstore.Store
}

func (w *work) Prepare(ctx context.Context) (participantlib.Vote, error) {
	if w.guard.DryRun() {
		w.engine.ForbidLending()
	}
	vote, err := w.engine.Prepare(ctx)
	if err != nil {
		return participantlib.Vote{}, err
	}
	return filestore.Vote(vote.Wrote, vote.Lends, vote.After)
}

func (w *work) VoteEarly() bool { return w.engine.Early() }

func (w *work) Lend() { w.engine.Lend() }

func (w *work) Borrowed() bool { return w.engine.Borrowed() }

func (w *work) Commit(context.Context) error { return w.finished(w.engine.Commit()) }

func (w *work) Rollback(context.Context) error { return w.finished(w.engine.Rollback()) }

func (w *work) finished(err error) error { return filestore.UnlessStopped(w.store, err) }
