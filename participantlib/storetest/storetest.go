// Package storetest checks that a store keeps the promises of a participant.
//
// The suite treats the store as a table of strings, and works it through the same
// API as an application, against a cluster that it starts on loopback. It cuts
// the store off, crashes it and reopens it at the points where stores go wrong.
// docs/writing-a-store.md lists the checks, and what they cannot show.
//
// Wrap the store as a [Store], and call [Run] from a test, as examples/engine does.
// A store that does not lend or prepare early passes the checks of those too, and
// `go test -v` says so.
package storetest

import (
	"context"
	"testing"

	"github.com/optcommit/optcommit/participantlib"
)

// Store is the store under test, as an application would use it. Get and Put
// join the transaction first. Keys and values are short, plain ASCII.
type Store interface {
	// Get reads a key with a lock that keeps writers out until the transaction
	// ends. The suite reads only keys that it has put before.
	Get(ctx context.Context, tx *participantlib.Tx, key string) (string, error)
	// Put creates or replaces a key's value.
	Put(ctx context.Context, tx *participantlib.Tx, key, value string) error
	// Close closes the [participantlib.Participant] and then the data. It leaves
	// prepared branches prepared. Its error is ignored, since it may follow a crash.
	Close() error
}

// Database is the data behind a [Store], which outlives it.
type Database struct {
	// Open opens the data, and calls [participantlib.Register] with c and name. It is
	// called again after Close, also with clients and names that Register refuses.
	// It must then close the data, and return the error.
	Open func(ctx context.Context, c *participantlib.Client, name string) (Store, error)
	// Crash, if set, loses whatever a power cut could. It is called while the latest
	// Store is open and may be working. Close follows. Nothing may reach the disk from
	// Crash until the next Open. Without Crash, the suite cannot see a missing sync.
	Crash func()
	// Shared says that several Stores may be open on the data at once.
	Shared bool
}

// Run runs every check as a parallel subtest. fresh makes an empty database for
// each, and registers its clean-up with t.
func Run(t *testing.T, fresh func(t *testing.T) Database) {
	t.Helper()
	for _, c := range checks {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			c.run(newRig(t, fresh(t)))
		})
	}
}
