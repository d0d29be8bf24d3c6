package storetest_test

import (
	"context"
	"errors"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/storetest"
)

func TestKVPasses(t *testing.T) {
	t.Parallel()
	for _, mode := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		t.Run(mode.String(), func(t *testing.T) {
			t.Parallel()
			storetest.Run(t, func(t *testing.T) storetest.Database {
				path := filepath.Join(t.TempDir(), "kv")
				var d disk
				return storetest.Database{
					Crash: func() { d.off.Store(true) },
					Open: func(ctx context.Context, c *participantlib.Client, name string) (storetest.Store, error) {
						d.off.Store(false)
						s, err := kv.Open(boltfile.WithDisk(ctx, &d), c, name, path, kv.Options{Mode: mode})
						return table{s}, err
					},
				}
			})
		})
	}
}

func TestExamplePasses(t *testing.T) {
	t.Parallel()
	testConformance(t)
}

// disk takes no more writes once it is off, so Close cannot save anything.
type disk struct{ off atomic.Bool }

func (d *disk) Write(_ string, synced bool, write func() error) error {
	if d.off.Load() || !synced {
		return errors.New("the power is off, or the write would not be synced")
	}
	return write()
}
