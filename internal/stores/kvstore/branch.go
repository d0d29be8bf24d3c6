package kvstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/optcommit/optcommit/locks"
)

type state uint8

const (
	working   state = iota
	prepared        // its record, if it has one, is in a batch or in the file
	committed       // and waits for a lender
	applied
	rolledBack
)

var errRolledBack = errors.New("the branch was rolled back")

// Branch is one transaction's work in the store.
type Branch struct {
	store *Store
	id    string
	owner *locks.Owner[*Branch]

	// The store's mutex guards the rest.
	state   state
	wrote   bool
	endedIn *batch        // the batch that deletes its record
	applied chan struct{} // made by a scan that waits for it
}

// Vote is a yes vote.
type Vote struct {
	Wrote bool     // the branch has a prepare record
	Lends bool     // it has a use for Lend
	After []string // the branches that must commit if this one is to
}

// Begin opens a branch, which must be ended by Commit or Rollback. For txn and
// failed see [locks.Table.Begin].
func (s *Store) Begin(id string, txn locks.Txn, failed func(error)) (*Branch, error) {
	if id == "" || len(id) > maxIDSize {
		return nil, fmt.Errorf("a branch ID has 1 to %d bytes, not %d", maxIDSize, len(id))
	}
	err := s.Err()
	if err != nil {
		return nil, err
	}
	b := &Branch{store: s, id: id}
	if b.owner, err = s.table.Begin(b, txn, failed); err != nil {
		return nil, err
	}
	s.mu.Lock()
	_, taken := s.branches[id]
	if !taken {
		s.branches[id] = b
	}
	s.mu.Unlock()
	if taken {
		return nil, errors.Join(fmt.Errorf("branch %q exists already", id), b.owner.Rollback())
	}
	return b, nil
}

// Get locks key and returns a copy of its value, or ErrNotFound.
func (b *Branch) Get(ctx context.Context, key string, access locks.Access) ([]byte, error) {
	if err := b.lock(ctx, key, access); err != nil {
		return nil, err
	}
	value, uncommitted, err := b.owner.Read(key)
	if err != nil {
		return nil, err
	}
	if uncommitted {
		value = bytes.Clone(value)
	} else {
		if value, err = b.store.committed(key); err != nil {
			return nil, err
		}
		// A wound in between would have let a later writer in.
		if err := b.owner.Err(); err != nil {
			return nil, err
		}
	}
	if value == nil {
		return nil, ErrNotFound
	}
	return value, nil
}

// Put locks key and sets it to a copy of value. Nil is the empty value.
func (b *Branch) Put(ctx context.Context, key string, value []byte) error {
	if len(value) > MaxValueSize {
		return fmt.Errorf("a value of %d bytes is over MaxValueSize (%d)", len(value), MaxValueSize)
	}
	return b.write(ctx, key, append([]byte{}, value...))
}

// Delete locks key and removes it, if it is there.
func (b *Branch) Delete(ctx context.Context, key string) error { return b.write(ctx, key, nil) }

func (b *Branch) write(ctx context.Context, key string, value []byte) error {
	if err := b.lock(ctx, key, locks.Exclusive); err != nil {
		return err
	}
	return nameLimit(b.owner.Write(key, value))
}

func (b *Branch) lock(ctx context.Context, key string, access locks.Access) error {
	if key == "" {
		return errors.New("the key is empty")
	}
	if len(key) > MaxKeySize {
		return fmt.Errorf("a key of %d bytes is over MaxKeySize (%d)", len(key), MaxKeySize)
	}
	return nameLimit(b.owner.Lock(ctx, key, access))
}

func nameLimit(err error) error {
	if errors.Is(err, locks.ErrTooLarge) {
		return fmt.Errorf("%w: MaxBranchSize is %d bytes", err, MaxBranchSize)
	}
	return err
}

// Early is [locks.Owner.TryEarly].
func (b *Branch) Early() bool { return b.owner.TryEarly() }

// Prepare ends the branch's work, and returns once its record is synced. A
// branch that wrote nothing stores nothing. After an error, roll back.
func (b *Branch) Prepare(ctx context.Context) (Vote, error) {
	s := b.store
	r, err := b.owner.Prepare(ctx)
	if err != nil {
		return Vote{}, err
	}
	vote := Vote{Wrote: len(r.Writes) > 0, Lends: r.Lends}
	var encoded []byte
	if vote.Wrote {
		encoded = record{order: r.Order, writes: r.Writes}.encode()
	}

	s.mu.Lock()
	if b.state != working {
		s.mu.Unlock()
		return Vote{}, errRolledBack
	}
	b.state, b.wrote = prepared, vote.Wrote
	s.prepared++
	in := s.pending
	if vote.Wrote {
		in.records[b.id] = encoded
		s.startWrite()
	}
	s.mu.Unlock()

	if vote.Wrote {
		if err := s.await(ctx, in.synced); err != nil {
			return Vote{}, err
		}
	}
	if err := b.owner.Err(); err != nil { // a lender may have aborted meanwhile
		return Vote{}, err
	}
	for _, lender := range r.After {
		vote.After = append(vote.After, lender.id)
	}
	return vote, nil
}

// Lend reports opt-commit. It may be called at any time.
func (b *Branch) Lend() { b.owner.Lend() }

// ForbidLending is [locks.Owner.ForbidLending].
func (b *Branch) ForbidLending() { b.owner.ForbidLending() }

// Borrowed is [locks.Owner.Borrowed].
func (b *Branch) Borrowed() bool { return b.owner.Borrowed() }

// Commit reports the definitive commit of a prepared branch. It waits for
// nothing: see [locks.Owner.Commit] and [Store.Durable].
func (b *Branch) Commit() error {
	s := b.store
	s.mu.Lock()
	was := b.state
	if was == prepared {
		b.state = committed
		delete(s.recovered, b.id)
	}
	s.mu.Unlock()
	if was == working || was == rolledBack {
		return fmt.Errorf("branch %q cannot commit: it is not prepared", b.id)
	}
	if err := b.owner.Commit(); err != nil {
		return s.fault(err)
	}
	return nil
}

// Rollback undoes a branch that has not committed, and ends its waits.
func (b *Branch) Rollback() error {
	s := b.store
	s.mu.Lock()
	was := b.state
	if was == working || was == prepared {
		s.end(b, rolledBack)
	}
	s.mu.Unlock()
	if was == committed || was == applied {
		return fmt.Errorf("branch %q cannot roll back: it has committed", b.id)
	}
	if err := b.owner.Rollback(); err != nil {
		return s.fault(err)
	}
	return nil
}

// apply is called by the lock table, lenders first.
func (s *Store) apply(b *Branch, writes []locks.Write) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range writes {
		s.pending.data[w.Key] = w.Value
	}
	s.end(b, applied)
	s.commits.add(b)
	if b.applied != nil {
		close(b.applied)
	}
}

func (s *Store) end(b *Branch, as state) {
	if b.state != working {
		s.prepared--
	}
	b.state = as
	delete(s.recovered, b.id)
	if b.wrote {
		s.pending.records[b.id], b.endedIn = nil, s.pending
	} else {
		delete(s.branches, b.id)
	}
}
