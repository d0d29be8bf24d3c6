package storetest_test

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/storetest"
)

// The store under test here is package kv's.
func Example() {
	_ = testConformance // In your own package, name it TestConformance.
}

func testConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Database {
		path := filepath.Join(t.TempDir(), "store.db")
		return storetest.Database{
			Open: func(ctx context.Context, c *participantlib.Client, name string) (storetest.Store, error) {
				s, err := kv.Open(ctx, c, name, path, kv.Options{})
				return table{s}, err
			},
		}
	})
}

// table gives the store the methods of [storetest.Store].
type table struct{ *kv.Store }

func (s table) Get(ctx context.Context, tx *participantlib.Tx, key string) (string, error) {
	b, err := s.Join(ctx, tx)
	if err != nil {
		return "", err
	}
	value, err := b.Get(ctx, key)
	return string(value), err
}

func (s table) Put(ctx context.Context, tx *participantlib.Tx, key, value string) error {
	b, err := s.Join(ctx, tx)
	if err != nil {
		return err
	}
	return b.Put(ctx, key, []byte(value))
}
