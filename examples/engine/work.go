package main

import (
	"context"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

// work is one branch. It implements [participantlib.Work], and the optional
// Lender, Borrower and EarlyVoter.
type work struct {
	disk   *disk
	branch *participantlib.Branch
	owner  *owner
}

func (s *store) Begin(_ context.Context, b *participantlib.Branch) (*work, error) {
	o, err := s.table.Begin(b.ID(), b.LockTxn(), func(err error) { _ = b.Fail(err) })
	return &work{s.disk, b, o}, err
}

func (w *work) get(ctx context.Context, key string) (value []byte, err error) {
	err = w.branch.Do(func() (err error) {
		if err = w.owner.Lock(ctx, key, locks.Shared); err != nil {
			return err
		}
		var uncommitted bool
		if value, uncommitted, err = w.owner.Read(key); uncommitted || err != nil {
			return err
		}
		value = w.disk.get(key)
		return w.owner.Err() // the lock may have been lost meanwhile
	})
	return value, err
}

func (w *work) put(ctx context.Context, key string, value []byte) error {
	return w.branch.Do(func() error {
		if err := w.owner.Lock(ctx, key, locks.Exclusive); err != nil {
			return err
		}
		return w.owner.Write(key, value)
	})
}

func (w *work) Prepare(ctx context.Context) (participantlib.Vote, error) {
	if w.branch.DryRun() { // it is certain to abort
		w.owner.ForbidLending()
	}
	r, err := w.owner.Prepare(ctx)
	if err == nil && len(r.Writes) > 0 {
		w.disk.add(entry{Op: "prepare", ID: w.branch.ID(), Order: r.Order, Writes: r.Writes})
		err = w.disk.sync()
	}
	return participantlib.Vote{Wrote: len(r.Writes) > 0, Lends: r.Lends, After: r.After}, err
}

func (w *work) Rollback(context.Context) error {
	w.disk.add(entry{Op: "rollback", ID: w.branch.ID()})
	return w.owner.Rollback()
}

func (w *work) Commit(context.Context) error { return w.owner.Commit() }
func (w *work) Lend()                        { w.owner.Lend() }
func (w *work) Borrowed() bool               { return w.owner.Borrowed() }
func (w *work) VoteEarly() bool              { return w.owner.TryEarly() }
