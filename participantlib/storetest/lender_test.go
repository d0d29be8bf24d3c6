package storetest

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

const (
	omitsAfter         fault = "a vote does not name its lenders"
	readerOmitsAfter   fault = "a reader's vote does not name its lenders"
	commitsAtLend      fault = "opt-commit is taken for a commit"
	undoesOldestFirst  fault = "a chain is undone oldest first"
	undoesOnlyItself   fault = "a lender is undone under its borrowers"
	recoversBackwards  fault = "recovery has the records in the wrong order"
	borrowerNotSynced  fault = "a borrower's record is not synced"
	readsPastTheLender fault = "a read overlooks a lent write"
)

type branchID = participantlib.BranchID

// journal is the data of a store that writes in place, with what undoes each open branch.
type journal struct {
	label string
	data  writes
	undo  map[branchID]undoRecord
}

type undoRecord struct {
	order  uint64 // 0 until the branch is prepared
	before writes
}

func (j journal) clone() journal {
	c := journal{j.label, maps.Clone(j.data), maps.Clone(j.undo)}
	for id, r := range c.undo {
		c.undo[id] = undoRecord{r.order, maps.Clone(r.before)}
	}
	return c
}

// lender is a toy that writes in place and lends. Its disk is in memory.
type lender struct {
	fault fault
	mode  locks.Mode
	table *locks.Table[branchID]

	mu           sync.Mutex // comes before the table's
	live, synced journal
	crashed      bool
	recovered    map[branchID]*locks.Owner[branchID]

	appliedMu sync.Mutex // comes after the table's
	applied   []branchID // their records are still there
}

func newLender(mode locks.Mode, f fault) Database {
	s := &lender{fault: f, mode: mode, live: journal{"", writes{}, map[branchID]undoRecord{}}}
	s.syncLocked()
	return Database{Open: s.open, Crash: func() { _ = s.with(func() error { s.crashed = true; return nil }) }}
}

func (s *lender) with(f func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return f()
}

func (s *lender) syncLocked() {
	if !s.crashed {
		s.synced = s.live.clone()
	}
}

func (s *lender) open(ctx context.Context, c *participantlib.Client, name string) (Store, error) {
	if err := s.with(s.recoverLocked); err != nil {
		return nil, err
	}
	p, err := participantlib.Register(ctx, c, name, s)
	return lenderTable{p}, err
}

func (s *lender) recoverLocked() (err error) {
	s.crashed, s.live, s.applied = false, s.synced.clone(), nil
	s.recovered = map[branchID]*locks.Owner[branchID]{}
	s.table, err = locks.New(locks.Options{Mode: s.mode, InPlace: true}, func(id branchID, _ []locks.Write) {
		s.appliedMu.Lock()
		defer s.appliedMu.Unlock()
		s.applied = append(s.applied, id)
	})
	ids := slices.SortedFunc(maps.Keys(s.live.undo), func(a, b branchID) int {
		return cmp.Compare(s.live.undo[a].order, s.live.undo[b].order)
	})
	if s.fault == recoversBackwards {
		slices.Reverse(ids)
	}
	for i, id := range ids {
		r := s.live.undo[id]
		if r.order == 0 {
			s.undoLocked(id)
			continue
		}
		var keys []locks.Write
		for key := range r.before {
			keys = append(keys, locks.Write{Key: key})
		}
		if s.fault == recoversBackwards {
			r.order = uint64(i + 1)
		}
		if err == nil {
			s.recovered[id], err = s.table.Recover(id, r.order, keys)
		}
	}
	return err
}

func (s *lender) undoLocked(id branchID) {
	maps.Copy(s.live.data, s.live.undo[id].before)
	delete(s.live.undo, id)
}

func (s *lender) rollback(id branchID, owner *locks.Owner[branchID]) error {
	return s.with(func() error {
		ids, err := owner.Recall()
		switch s.fault {
		case undoesOldestFirst:
			slices.Reverse(ids)
		case undoesOnlyItself:
			ids = []branchID{id}
		}
		for _, id := range ids {
			s.undoLocked(id)
		}
		delete(s.recovered, id)
		return errors.Join(err, owner.Rollback())
	})
}

func (s *lender) Label(_ context.Context, proposed string) (label string, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.live.label = cmp.Or(s.live.label, proposed)
	s.syncLocked()
	return s.live.label, nil
}

func (s *lender) Begin(_ context.Context, b *participantlib.Branch) (*lenderWork, error) {
	owner, err := s.table.Begin(b.ID(), b.LockTxn(), func(err error) { _ = b.Fail(err) })
	return &lenderWork{s, b, owner}, err
}

func (s *lender) Prepared(context.Context) (found []participantlib.Prepared, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range s.recovered {
		found = append(found, participantlib.Prepared{ID: id, Orphan: true})
	}
	return found, nil
}

func (s *lender) Resolve(_ context.Context, id branchID, commit bool) error {
	s.mu.Lock()
	owner := s.recovered[id]
	delete(s.recovered, id)
	s.mu.Unlock()
	switch {
	case owner == nil:
		return nil
	case commit:
		return owner.Commit()
	}
	return s.rollback(id, owner)
}

func (s *lender) Durable(_ context.Context, ids []branchID) ([]branchID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.appliedMu.Lock()
	defer s.appliedMu.Unlock()
	for _, id := range s.applied {
		delete(s.live.undo, id)
	}
	s.applied = nil
	s.syncLocked()
	open := func(id branchID) bool { return s.crashed || s.live.undo[id].order != 0 }
	return slices.DeleteFunc(slices.Clone(ids), open), nil
}

type lenderWork struct {
	*lender
	branch *participantlib.Branch
	owner  *locks.Owner[branchID]
}

// inPlace runs f on the data, unless the branch has been undone.
func (w *lenderWork) inPlace(f func() error) error {
	return w.with(func() error {
		if err := w.owner.Err(); err != nil {
			return err
		}
		return f()
	})
}

func (w *lenderWork) Prepare(ctx context.Context) (participantlib.Vote, error) {
	if w.branch.DryRun() {
		w.owner.ForbidLending()
	}
	r, err := w.owner.Prepare(ctx)
	if err != nil {
		return participantlib.Vote{}, err
	}
	vote := participantlib.Vote{Wrote: len(r.Writes) > 0, Lends: r.Lends, After: r.After}
	if w.fault == omitsAfter || w.fault == readerOmitsAfter && !vote.Wrote {
		vote.After = nil
	}
	return vote, w.inPlace(func() error {
		if id := w.branch.ID(); vote.Wrote {
			w.live.undo[id] = undoRecord{r.Order, w.live.undo[id].before}
		}
		if w.owner.MarkReady(); w.fault != borrowerNotSynced || len(r.After) == 0 {
			w.syncLocked()
		}
		return nil
	})
}

func (w *lenderWork) Lend() {
	if w.fault == commitsAtLend {
		_ = w.with(func() error { clear(w.live.undo[w.branch.ID()].before); return nil })
	}
	w.owner.Lend()
}

func (w *lenderWork) VoteEarly() bool                { return w.owner.TryEarly() }
func (w *lenderWork) Borrowed() bool                 { return w.owner.Borrowed() }
func (w *lenderWork) Commit(context.Context) error   { return w.owner.Commit() }
func (w *lenderWork) Rollback(context.Context) error { return w.rollback(w.branch.ID(), w.owner) }

type lenderTable struct {
	*participantlib.Participant[*lenderWork]
}

func (t lenderTable) work(
	ctx context.Context, tx *participantlib.Tx, key string, access locks.Access, f func(*lenderWork) error,
) error {
	w, err := t.Join(ctx, tx)
	if err != nil {
		return err
	}
	return w.branch.Do(func() error {
		if err := w.owner.Lock(ctx, key, access); err != nil {
			return err
		}
		return w.inPlace(func() error { return f(w) })
	})
}

func (t lenderTable) Get(ctx context.Context, tx *participantlib.Tx, key string) (value string, err error) {
	err = t.work(ctx, tx, key, locks.Shared, func(w *lenderWork) error {
		value = w.live.data[key]
		for _, r := range w.live.undo {
			if before, ok := r.before[key]; ok && w.fault == readsPastTheLender {
				value = before
			}
		}
		return nil
	})
	return value, err
}

func (t lenderTable) Put(ctx context.Context, tx *participantlib.Tx, key, value string) error {
	return t.work(ctx, tx, key, locks.Exclusive, func(w *lenderWork) error {
		id := w.branch.ID()
		if w.live.undo[id].before == nil {
			w.live.undo[id] = undoRecord{before: writes{}}
		}
		if _, noted := w.live.undo[id].before[key]; !noted {
			w.live.undo[id].before[key] = w.live.data[key]
		}
		w.live.data[key] = value
		return w.owner.Write(key, nil)
	})
}
