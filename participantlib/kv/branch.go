package kv

import (
	"context"
	"errors"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

// Branch is one transaction's work in a store. It is safe for concurrent use.
//
// A key is any non-empty string of bytes. Every method locks what it uses, and may
// wait for that. If ctx ends first, the call has changed nothing. Once the
// transaction has aborted, calls return its [*participantlib.AbortError].
type Branch struct {
	guard  *participantlib.Branch
	engine *kvstore.Branch
}

// Get returns a copy of key's value, or [ErrNotFound]. Others may read the key
// too, but not change it.
func (b *Branch) Get(ctx context.Context, key string) ([]byte, error) {
	return b.get(ctx, key, locks.Shared)
}

// GetForUpdate is like Get, but keeps readers from the key as well.
func (b *Branch) GetForUpdate(ctx context.Context, key string) ([]byte, error) {
	return b.get(ctx, key, locks.Exclusive)
}

func (b *Branch) get(ctx context.Context, key string, access locks.Access) (value []byte, err error) {
	var missing bool // which is an answer, and no failure of the work
	err = b.do(func() error {
		value, err = b.engine.Get(ctx, key, access)
		if missing = errors.Is(err, ErrNotFound); missing {
			return nil
		}
		return err
	})
	if missing {
		return nil, ErrNotFound
	}
	return value, err
}

// Put sets key to a copy of value, which may be empty.
func (b *Branch) Put(ctx context.Context, key string, value []byte) error {
	return b.do(func() error { return b.engine.Put(ctx, key, value) })
}

// Delete removes key. It is no error if there is none.
func (b *Branch) Delete(ctx context.Context, key string) error {
	return b.do(func() error { return b.engine.Delete(ctx, key) })
}

// Done says that the transaction has no more work in this store, which may then prepare
// early. See [participantlib.Branch.Done].
func (b *Branch) Done() { b.guard.Done() }

func (b *Branch) do(f func() error) error { return closed(b.guard.Do(f)) }
