package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
)

// adapter is the engine as a [participantlib.Store].
type adapter struct{ engine *sqlitestore.Store }

func (a adapter) Label(ctx context.Context, proposed string) (string, error) {
	return a.engine.Label(ctx, proposed)
}

func (a adapter) Begin(_ context.Context, b *participantlib.Branch) (*work, error) {
	engine, err := a.engine.Begin(formatID(b.ID()), b.LockTxn(), func(err error) { _ = b.Fail(err) })
	if err != nil {
		return nil, closed(err)
	}
	return &work{store: a.engine, guard: b, engine: engine, turn: make(chan struct{}, 1)}, nil
}

// Prepared reports orphans only: this process has the file to itself.
func (a adapter) Prepared(context.Context) (found []participantlib.Prepared, _ error) {
	if stopped(a.engine) {
		return nil, nil // the next Open will see to them
	}
	ids, err := parseIDs(a.engine.Recovered())
	for _, id := range ids {
		found = append(found, participantlib.Prepared{ID: id, Orphan: true})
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
	return parseIDs(durable)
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
	after, err := parseIDs(vote.After)
	return participantlib.Vote{Wrote: vote.Wrote, Lends: vote.Lends, After: after}, err
}

func (w *work) VoteEarly() bool { return w.engine.Early() }
func (w *work) Lend()           { w.engine.Lend() }
func (w *work) Borrowed() bool  { return w.engine.Borrowed() }

func (w *work) Commit(context.Context) error   { return w.finished(w.engine.Commit()) }
func (w *work) Rollback(context.Context) error { return w.finished(w.engine.Rollback()) }

// finished hides the error of a store that has stopped, since asking again is of no use. Nothing
// can be read from it, Durable vouches for nothing, and the next Open finishes the branch.
func (w *work) finished(err error) error {
	if err != nil && !stopped(w.store) {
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

func stopped(s *sqlitestore.Store) bool { return s.Err() != nil }

// formatID returns the name under which the file keeps a branch's record.
func formatID(id participantlib.BranchID) string {
	return id.Txn.String() + "." + strconv.FormatUint(id.Nonce, 16)
}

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
