package kv

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/participantlib"
)

// adapter is the engine as a [participantlib.Store].
type adapter struct{ engine *kvstore.Store }

func (a adapter) Label(ctx context.Context, proposed string) (string, error) {
	return a.engine.Label(ctx, proposed)
}

func (a adapter) Begin(_ context.Context, b *participantlib.Branch) (*work, error) {
	txn := b.LockTxn()
	engine, err := a.engine.Begin(joinID(txn.ID, b.ID().Nonce), txn, func(err error) { _ = b.Fail(err) })
	if err != nil {
		return nil, closed(err)
	}
	return &work{Branch{guard: b, engine: engine}, a.engine}, nil
}

// Prepared reports orphans only: this process has the file to itself.
func (a adapter) Prepared(context.Context) ([]participantlib.Prepared, error) {
	if stopped(a.engine) {
		return nil, nil // the next Open will see to them
	}
	ids, err := parseIDs(a.engine.Recovered())
	found := make([]participantlib.Prepared, len(ids))
	for i, id := range ids {
		found[i] = participantlib.Prepared{ID: id, Orphan: true}
	}
	return found, err
}

func (a adapter) Resolve(_ context.Context, id participantlib.BranchID, commit bool) error {
	return a.engine.Resolve(formatID(id), commit)
}

func (a adapter) Durable(ctx context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = formatID(id)
	}
	durable, err := a.engine.Durable(ctx, names)
	if err != nil {
		return nil, err
	}
	if len(durable) == len(ids) {
		return ids, nil
	}
	return parseIDs(durable)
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
	after, err := parseIDs(vote.After)
	return participantlib.Vote{Wrote: vote.Wrote, Lends: vote.Lends, After: after}, err
}

func (w *work) VoteEarly() bool { return w.engine.Early() }

func (w *work) Lend() { w.engine.Lend() }

func (w *work) Borrowed() bool { return w.engine.Borrowed() }

// Commit and Rollback fail only if the store has stopped, and then asking again
// is of no use. Nothing can be read from it any more, Durable vouches for
// nothing, and the next Open finishes the branch from its prepare record.
func (w *work) Commit(context.Context) error { return w.unlessStopped(w.engine.Commit()) }

func (w *work) Rollback(context.Context) error { return w.unlessStopped(w.engine.Rollback()) }

func (w *work) unlessStopped(err error) error {
	if stopped(w.store) {
		return nil
	}
	return err
}

func stopped(s *kvstore.Store) bool { return s.Err() != nil }

// formatID returns the name under which the file keeps a prepare record.
func formatID(id participantlib.BranchID) string { return joinID(id.Txn.String(), id.Nonce) }

func joinID(txn string, nonce uint64) string { return txn + "." + strconv.FormatUint(nonce, 16) }

func parseIDs(names []string) ([]participantlib.BranchID, error) {
	ids := make([]participantlib.BranchID, len(names))
	for i, name := range names {
		txn, nonce, _ := strings.Cut(name, ".")
		var err error
		if ids[i].Txn, err = participantlib.ParseID(txn); err == nil {
			ids[i].Nonce, err = strconv.ParseUint(nonce, 16, 64)
		}
		if err != nil {
			return nil, fmt.Errorf("branch name %q: %w", name, err)
		}
	}
	return ids, nil
}
