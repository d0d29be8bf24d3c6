package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
)

// prepareGrace is how long a prepare may go on after its transaction aborted.
// Interrupting it costs the connection, and it is usually about to end.
const prepareGrace = time.Second

// parkAfter is how long a branch that has voted keeps its connection. An outcome
// that takes longer may take minutes, and the application needs its pool meanwhile.
const parkAfter = 3 * time.Second

// Session is the connection that a branch has pinned. Its calls never overlap.
type Session interface {
	// Lost is given the result of the application's last statement. It returns an
	// error if the session's transaction is gone, so that no savepoint can help.
	Lost(result error) error
	// Prepare inserts the mark and prepares. If the transaction is read-only, it only
	// checks that the transaction is still there.
	Prepare(ctx context.Context) error
	// ReadOnly reports whether Prepare found the transaction to be read-only.
	ReadOnly() bool
	// KeepsLocks reports whether the transaction, once prepared, is sure to keep every
	// lock, even across a restart of the server. It does no I/O, and may overlap Finish.
	KeepsLocks() bool
	// NeededFor returns how much longer finishing may depend on this very connection.
	NeededFor() time.Duration
	// Finish ends the transaction in whichever state it is, and leaves the
	// connection as Begin found it.
	Finish(ctx context.Context, commit bool) error
	// Release gives the connection up. Unless Finish left it clean, it may be in a
	// transaction still, and must then be closed.
	Release(clean bool)
}

// Work implements [participantlib.Work].
type Work[S Session] struct {
	db      Database[S]
	branch  *participantlib.Branch
	session S
	mode    Mode
	state   sqldriver.State

	// Only the library's calls, which never overlap, touch these.
	mayBePrepared bool
	park          *time.Timer // set by a yes vote

	release sync.Once // the session is given up once, by whichever comes first: the outcome, park or Close

	mu         sync.Mutex
	closed     bool          // to the application; never reset
	running    *Statement[S] // the one that may touch the session, if any
	savepoints savepoints
}

// Done says that the transaction has no more work in this branch.
func (w *Work[S]) Done() { w.branch.Done() }

// Fail is [participantlib.Branch.Fail].
func (w *Work[S]) Fail(cause error) error { return w.branch.Fail(cause) }

// State implements [sqldriver.Branch].
func (w *Work[S]) State() *sqldriver.State { return &w.state }

// Err says why the branch could not commit as it is.
func (w *Work[S]) Err() error {
	if err := w.branch.Enter(); err != nil {
		return err
	}
	defer w.branch.Leave()
	return w.failure()
}

// VoteEarly implements [participantlib.EarlyVoter]. A deadlock that has an early
// voter in it ends when the waiter's lock timeout passes.
func (w *Work[S]) VoteEarly() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !w.closed && w.running == nil && w.savepoints.failure == nil && w.session.KeepsLocks()
}

// Prepare implements [participantlib.Work].
func (w *Work[S]) Prepare(ctx context.Context) (participantlib.Vote, error) {
	if w.shut() {
		return participantlib.Vote{}, errors.New("a statement is still running, or its rows were not closed")
	}
	if err := w.failure(); err != nil {
		return participantlib.Vote{}, fmt.Errorf("a statement failed, and was not rolled back to a savepoint: %w", err)
	}
	if err := w.state.Unfinished(); err != nil {
		return participantlib.Vote{}, err
	}
	patient, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(prepareGrace, cancel) })()

	w.mayBePrepared = true
	began := time.Now()
	if err := w.session.Prepare(patient); err != nil {
		return participantlib.Vote{}, w.classify(Failure{Err: fmt.Errorf("prepare: %w", err), Elapsed: time.Since(began)})
	}
	w.mayBePrepared = !w.session.ReadOnly()
	w.park = time.AfterFunc(max(parkAfter, w.session.NeededFor()), w.abandon)
	return participantlib.Vote{Wrote: w.mayBePrepared}, nil
}

func (w *Work[S]) failure() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.savepoints.failure
}

func (w *Work[S]) isClosed() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.closed
}

// Commit implements [participantlib.Work].
func (w *Work[S]) Commit(ctx context.Context) error { return w.finish(ctx, true) }

// Rollback implements [participantlib.Work].
func (w *Work[S]) Rollback(ctx context.Context) error { return w.finish(ctx, false) }

func (w *Work[S]) finish(ctx context.Context, commit bool) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if w.park != nil {
		w.park.Stop()
	}
	clean := false
	w.release.Do(func() {
		clean = !w.shut() && w.session.Finish(ctx, commit) == nil
		w.session.Release(clean)
	})
	if clean {
		return nil
	}

	// The server may not notice the closed connection while it waits for a lock.
	id := w.branch.ID()
	evictErr := w.db.Evict(ctx, id)
	if !w.mayBePrepared {
		return nil // The server rolls back, at the latest when its timeouts pass.
	}
	for {
		err := w.db.Finish(ctx, id, commit)
		if !errors.Is(err, ErrHeld) {
			return err
		}
		select {
		case <-ctx.Done():
			return errors.Join(err, evictErr)
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// Close leaves a prepared branch to recovery.
func (w *Work[S]) Close() error {
	if w.park != nil {
		w.park.Stop()
	}
	w.abandon()
	return nil
}

// abandon gives the session up unfinished. A prepared branch stays prepared.
func (w *Work[S]) abandon() {
	w.release.Do(func() {
		w.shut()
		w.session.Release(false)
	})
}

// shut takes the session away from the application permanently, and reports
// whether it had to interrupt a statement.
func (w *Work[S]) shut() bool {
	w.mu.Lock()
	w.closed = true
	running := w.running
	w.mu.Unlock()
	if running != nil {
		running.interrupt()
	}
	return running != nil
}

func (w *Work[S]) classify(f Failure) error {
	if f.Err != nil && w.db.Conflict(f) {
		return fmt.Errorf("%w: %w", participantlib.ErrConflict, f.Err)
	}
	return f.Err
}
