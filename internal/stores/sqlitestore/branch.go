package sqlitestore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/ncruces/go-sqlite3"

	"github.com/optcommit/optcommit/locks"
)

// ErrLost is wrapped by the error of a statement that has taken its branch's earlier work with it.
var ErrLost = errors.New("the branch's work is lost")

// Branch is one transaction's work in the store.
type Branch struct {
	store     *Store
	id        string
	owner     *locks.Owner[*Branch]
	wanted    context.Context // ends when the branch cannot commit, and so ends its statement
	interrupt context.CancelFunc
	seq       atomic.Int64 // of its record, while that can be undone; set under Store.writing
	counted   atomic.Bool  // in Store.prepared
	// granted is set before its first use of the file. Until then its end need not wait for
	// Store.writing, which another branch's statement may hold for long.
	granted atomic.Bool

	// Store.writing guards the rest.
	began bool  // it has been the open branch; if it is not now, its work is over or gone
	wrote bool  // it has run a statement that can write
	lost  error // why SQLite's transaction ended early
}

// Vote is a yes vote.
type Vote struct {
	Wrote bool     // the branch has a record
	Lends bool     // it has a use for Lend
	After []string // the branches that must commit if this one is to
}

func (s *Store) newBranch(id string) *Branch {
	b := &Branch{store: s, id: id}
	b.wanted, b.interrupt = context.WithCancel(s.running)
	return b
}

// Begin opens a branch, which must be ended by Commit or Rollback. It takes the lock at
// its first statement. For txn and failed see [locks.Table.Begin].
func (s *Store) Begin(id string, txn locks.Txn, failed func(error)) (*Branch, error) {
	b := s.newBranch(id)
	var err error
	b.owner, err = s.table.Begin(b, txn, func(cause error) {
		b.interrupt()
		if failed != nil {
			failed(cause)
		}
	})
	if err != nil {
		b.interrupt()
		return nil, err
	}
	s.youngest.Store(max(s.youngest.Load(), int64(txn.Started)))
	return b, nil
}

// Run waits for the lock, and runs a statement. One that fails has changed nothing,
// unless the error wraps ErrLost or comes from the lock table.
func (b *Branch) Run(ctx context.Context, st Statement) (result *Result, err error) {
	s := b.store
	if err := b.owner.Lock(ctx, theLock, locks.Exclusive); err != nil {
		return nil, err
	}
	b.granted.Store(true)
	err = s.write(func() error {
		if err := b.enterLocked(); err != nil {
			return err
		}
		result, err = b.runLocked(ctx, st)
		return err
	})
	if errors.Is(err, ErrLost) {
		return nil, b.blame(ctx, err)
	}
	return result, err
}

// enterLocked makes b the open branch.
func (b *Branch) enterLocked() error {
	s := b.store
	if err := cmp.Or(b.lost, b.owner.Err()); err != nil || s.open == b {
		return err
	}
	if b.began || s.open != nil {
		return errors.New("the branch's work is over")
	}
	if err := s.file.begin(); err != nil {
		return errors.Join(err, s.abandonLocked())
	}
	s.open, b.began = b, true
	return nil
}

func (b *Branch) runLocked(ctx context.Context, st Statement) (*Result, error) {
	f := b.store.file
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.wanted, cancel)()
	writes := false
	result, partly, err := f.work.runWhole(ctx, undoable, st, func(s *sqlite3.Stmt) error {
		if writes = writes || !s.ReadOnly(); !writes || b.wrote {
			return nil
		}
		b.wrote = true
		return b.owner.Write(theLock, nil)
	})
	if failure := b.owner.Err(); failure != nil {
		return nil, failure
	}
	// SQLite rolls all back after OR ROLLBACK, and after some faults and interruptions.
	if partly || f.capture.err != nil || f.work.GetAutocommit() || err != nil && writes && ctx.Err() != nil {
		b.lost = fmt.Errorf("%w: %w", ErrLost, cmp.Or(f.capture.err, err))
		return nil, cmp.Or(b.store.abandonLocked(), b.lost)
	}
	return result, err
}

// blame is given an error that ends the branch, and that a lent row may have caused. It
// waits for the lenders' outcome, so that their abort leads to a retry instead.
func (b *Branch) blame(ctx context.Context, err error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.wanted, cancel)()
	waited := b.store.stack.awaitSettled(ctx)
	if failure := b.owner.Err(); failure != nil {
		return failure
	} else if waited != nil && !errors.Is(err, waited) {
		return fmt.Errorf("%w: %w, so this is not confirmed: %s", ErrLost, waited, err.Error())
	}
	return err
}

// Early is [locks.Owner.TryEarly]. The one lock covers all that a writer has read.
func (b *Branch) Early() bool { return b.owner.TryEarly() }

// Prepare ends the branch's work, and returns once that is synced with its record. A dry
// run only confirms what the branch has read. After an error, roll back.
func (b *Branch) Prepare(ctx context.Context, dryRun bool) (Vote, error) {
	s := b.store
	if dryRun {
		b.owner.ForbidLending()
	}
	r, err := b.owner.Prepare(ctx)
	if err != nil {
		return Vote{}, err
	}
	vote := Vote{Wrote: len(r.Writes) > 0 && !dryRun, Lends: r.Lends}
	if b.granted.Load() {
		err = s.write(func() error { return b.closeLocked(vote.Wrote) })
	}
	if errors.Is(err, sqlite3.CONSTRAINT) {
		return Vote{}, b.blame(ctx, err) // a deferred one
	} else if err != nil {
		return Vote{}, err
	}
	b.notePrepared()
	b.owner.MarkReady()
	if vote.Wrote {
		err = s.sync()
	}
	if err = cmp.Or(err, b.owner.Err()); err != nil { // a lender may have aborted meanwhile
		return Vote{}, err
	}
	for _, lender := range r.After {
		vote.After = append(vote.After, lender.id)
	}
	return vote, nil
}

// closeLocked ends the branch's SQLite transaction: with a local commit, if its work is to be kept.
func (b *Branch) closeLocked(keep bool) error {
	s := b.store
	if err := cmp.Or(b.lost, b.owner.Err()); err != nil || s.open != b {
		return err
	}
	if !keep {
		return s.leaveLocked()
	}
	seq, confirmed := s.stack.next()
	err := s.file.addRecord(seq, b.id)
	if err == nil {
		err = s.file.commit(confirmed)
	}
	if err != nil {
		return errors.Join(err, s.leaveLocked())
	}
	s.open = nil
	b.seq.Store(seq)
	s.stack.push(seq, b.id)
	s.stack.deleted(confirmed)
	return nil
}

// leaveLocked rolls the open branch back, and uses the gap before the next one for Flush.
func (s *Store) leaveLocked() error {
	err := s.abandonLocked()
	if err == nil && s.flushing.Load() > 0 {
		if err = s.deleteConfirmedLocked(); passing(err) {
			return nil // Flush will be called again
		}
	}
	return err
}

func (b *Branch) notePrepared() {
	b.counted.Store(true)
	b.store.prepared.Add(1)
}

// Lend reports opt-commit. It may be called at any time.
func (b *Branch) Lend() { b.owner.Lend() }

// Borrowed is [locks.Owner.Borrowed].
func (b *Branch) Borrowed() bool { return b.owner.Borrowed() }
