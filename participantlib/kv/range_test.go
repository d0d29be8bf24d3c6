package kv_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// Each transaction counts the keys in two stores, and adds one only if there are too few.
func TestRangesAdmitNoPhantom(t *testing.T) {
	const clients, most = 8, 5
	for _, mode := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		inCluster(t, func(t *testing.T, c *participantlib.Client) {
			dir, o := t.TempDir(), kv.Options{Mode: mode}
			stores := []*kv.Store{open(t.Context(), t, c, "a", dir, o), open(t.Context(), t, c, "b", dir, o)}
			book := func(client int) (n int, err error) {
				err = c.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) (err error) {
					var b *kv.Branch
					n = 0
					for i := range stores {
						if b, err = stores[(client+i)%2].Join(ctx, tx); err != nil {
							return err
						}
						pairs, err := b.Range(ctx, kv.Prefix("seat/"))
						if n += len(pairs); err != nil {
							return err
						}
					}
					if time.Sleep(time.Millisecond); n >= most {
						return nil
					}
					return b.Put(ctx, fmt.Sprint("seat/", client), nil)
				})
				return n, err
			}
			var wg sync.WaitGroup
			errs := make([]error, clients)
			for client := range clients {
				wg.Go(func() { _, errs[client] = book(client) })
			}
			wg.Wait()
			n, err := book(clients)
			if check(t, errors.Join(append(errs, err)...)); n != most {
				t.Errorf("in %v, %d seats are booked, want %d", mode, n, most)
			}
		})
	}
}

func TestPrefixEndsAfterItsLastKey(t *testing.T) {
	for prefix, to := range map[string]string{"": "", "a/": "a0", "a\xff\xff": "b", "\xff": "", "a\x7f": "a\x80"} {
		if got := kv.Prefix(prefix); got != (kv.Range{From: prefix, To: to}) {
			t.Errorf("Prefix(%q) is %#v, want it to end at %q", prefix, got, to)
		}
	}
}
