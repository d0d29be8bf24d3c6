package store

import (
	"context"
	"strings"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/locks"
)

// Engine audits a kv store that a reference protocol drives.
type Engine struct{ Store *kvstore.Store }

// Rows is as in [Store]. It leaves out the protocol's own keys, which have a slash.
func (e Engine) Rows(ctx context.Context) ([]Row, error) {
	var rows []Row
	err := e.Store.Scan(ctx, func(key string, value []byte) error {
		if strings.Contains(key, "/") {
			return nil
		}
		row, err := decode(key, value)
		rows = append(rows, row)
		return err
	})
	return rows, err
}

// InDoubt is as in [Store].
func (e Engine) InDoubt(context.Context) (int, error) { return e.Store.Prepared(), e.Store.Err() }

// EngineBranch is a branch of such a store as a [Branch].
type EngineBranch struct{ *kvstore.Branch }

// Get implements [Branch].
func (b EngineBranch) Get(ctx context.Context, key string) ([]byte, error) {
	return b.Branch.Get(ctx, key, locks.Shared)
}

// GetForUpdate implements [Branch].
func (b EngineBranch) GetForUpdate(ctx context.Context, key string) ([]byte, error) {
	return b.Branch.Get(ctx, key, locks.Exclusive)
}
