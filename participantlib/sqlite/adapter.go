package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"sync"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/filestore"
	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
)

// adapter is the engine as a [participantlib.Store].
type adapter struct {
	filestore.Adapter[*sqlitestore.Store]
}

func adapt(engine *sqlitestore.Store) (a adapter) {
	a.Engine = engine
	return a
}

func (a adapter) Begin(_ context.Context, b *participantlib.Branch) (*work, error) {
	txn := b.LockTxn()
	engine, err := a.Engine.Begin(filestore.Name(txn.ID, b.ID().Nonce), txn, func(err error) { _ = b.Fail(err) })
	if err != nil {
		return nil, closed(err)
	}
	return &work{store: a.Engine, guard: b, engine: engine, turn: make(chan struct{}, 1)}, nil
}

// work is the library's side of a branch, which applications never see.
type work struct {
	store  *sqlitestore.Store
	guard  *participantlib.Branch
	engine *sqlitestore.Branch
	state  sqldriver.State
	// turn is full from a statement's admission until it has run. Otherwise a direct write that
	// state saw before a sql.Tx began could run after its SAVEPOINT, and be undone unnoticed.
	turn chan struct{}

	mu         sync.Mutex
	statements *sql.DB // makes the branch's prepared statements; nil until the first
}

// runDirect runs a statement that comes through a [Branch].
func (w *work) runDirect(ctx context.Context, st sqlitestore.Statement) (*sqlitestore.Result, error) {
	return w.run(ctx, st, w.state.AdmitDirect)
}

// runRouted runs a statement that the driver has admitted.
func (w *work) runRouted(ctx context.Context, st sqlitestore.Statement) (*sqlitestore.Result, error) {
	return w.run(ctx, st, func(string) error { return nil })
}

func (w *work) run(
	ctx context.Context, st sqlitestore.Statement, admit func(query string) error,
) (result *sqlitestore.Result, err error) {
	err = w.guard.Do(func() error {
		select {
		case w.turn <- struct{}{}:
			defer func() { <-w.turn }()
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := admit(st.Query); err != nil {
			_ = w.guard.Fail(err) // Do reports the abort.
			return err
		}
		if result, err = w.engine.Run(ctx, st); errors.Is(err, sqlitestore.ErrLost) {
			_ = w.guard.Fail(err) // Do reports the abort.
		}
		return closed(err)
	})
	return result, err
}

func (w *work) Prepare(ctx context.Context) (participantlib.Vote, error) {
	dryRun := w.guard.DryRun()
	if err := w.state.Unfinished(); err != nil && !dryRun {
		return participantlib.Vote{}, err
	}
	vote, err := w.engine.Prepare(ctx, dryRun)
	if err != nil {
		return participantlib.Vote{}, err
	}
	return filestore.Vote(vote.Wrote, vote.Lends, vote.After)
}

func (w *work) VoteEarly() bool { return w.engine.Early() }
func (w *work) Lend()           { w.engine.Lend() }
func (w *work) Borrowed() bool  { return w.engine.Borrowed() }

func (w *work) Commit(context.Context) error   { return w.finished(w.engine.Commit()) }
func (w *work) Rollback(context.Context) error { return w.finished(w.engine.Rollback()) }

func (w *work) finished(err error) error {
	if err := filestore.UnlessStopped(w.store, err); err != nil {
		return err
	}
	return w.Close()
}

// Close is also called for a branch that is left prepared.
func (w *work) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.statements == nil {
		return nil
	}
	return w.statements.Close()
}
