package sqlitestore

import (
	"fmt"

	"github.com/optcommit/optcommit/locks"
)

// Commit reports the definitive commit of a prepared branch. It waits for nothing: see
// [locks.Owner.Commit] and [Store.Durable].
func (b *Branch) Commit() error {
	if err := b.owner.Commit(); err != nil {
		return b.store.fault(fmt.Errorf("commit branch %s: %w", b.id, err))
	}
	return nil
}

// apply is called by the lock table, lenders first.
func (s *Store) apply(b *Branch, _ []locks.Write) {
	if seq := b.seq.Load(); seq != 0 {
		s.stack.confirm(seq)
	}
	b.end()
}

// Rollback undoes a branch that has not committed, and with it all that borrowed from it.
// If it fails and the store has not stopped, as on a full disk, call it again.
func (b *Branch) Rollback() error {
	s := b.store
	b.interrupt()
	// From here on none of them can start a statement or commit locally, and nobody else gets the lock.
	victims, err := b.owner.Recall()
	if err == nil && b.granted.Load() {
		err = s.write(func() error { return s.undoLocked(victims) })
	}
	if err == nil {
		err = b.owner.Rollback()
	}
	switch {
	case passing(err):
		return err
	case err != nil:
		return s.fault(err)
	}
	b.end()
	return nil
}

// undoLocked takes the work of branches out of the file. They are the newest, and come newest first.
func (s *Store) undoLocked(victims []*Branch) error {
	var oldest int64
	for _, b := range victims {
		if s.open == b {
			if err := s.leaveLocked(); err != nil {
				return err
			}
		}
		if seq := b.seq.Load(); seq != 0 {
			oldest = seq
		}
	}
	if oldest == 0 {
		return nil
	}
	if err := s.file.undo(oldest); err != nil {
		return err
	}
	for _, b := range victims {
		b.seq.Store(0)
	}
	s.stack.undone(oldest)
	return nil
}

func (b *Branch) end() {
	b.interrupt()
	if b.counted.Swap(false) {
		b.store.prepared.Add(-1)
	}
}
