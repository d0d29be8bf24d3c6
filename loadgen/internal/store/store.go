// Package store gives the workloads one interface to every kind of participant.
// Each value holds an amount and the transaction that wrote it, and each write
// first reads under its lock, which is what the checker needs.
package store

import (
	"context"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

// Store is a registered participant.
type Store interface {
	// Work joins tx and runs ops. It returns the writer that each one found. With done,
	// it then says that the transaction has no more work here: see [participantlib.Branch.Done].
	Work(ctx context.Context, tx *participantlib.Tx, ops []workload.Op, done bool) (saw []string, err error)
	// Rows returns the committed state, less the keys that were never written.
	Rows(ctx context.Context) ([]Row, error)
	// InDoubt counts the prepared branches.
	InDoubt(ctx context.Context) (int, error)
	Close() error
}

// Row is the committed state of one key.
type Row struct {
	Key    int
	Amount int64
	Writer string
}
