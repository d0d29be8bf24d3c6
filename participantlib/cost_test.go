package participantlib_test

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// writeCounter counts the writes to members' logs.
type writeCounter struct{ atomic.Int64 }

func (c *writeCounter) Write(_ string, _ bool, write func() error) error {
	c.Add(1)
	return write()
}

// One hot key, with the leader near and its followers far.
func TestCommitOnAHotKeyTakesOneLogEntryAndFewPackets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var writes writeCounter
		w := &world{t: t, ctx: t.Context(), net: testnet.New()}
		w.Cluster = testcluster.Start(t, testcluster.Options{Net: w.net, Context: boltfile.WithDisk(w.ctx, &writes)})
		_, _, followers := w.roles()
		var packets atomic.Int64
		w.net.SetRoute(func(from, to string) (time.Duration, bool) {
			packets.Add(1)
			if slices.Contains(followers, from) || slices.Contains(followers, to) {
				return 20 * time.Millisecond, false
			}
			return time.Millisecond, false
		})
		app, cold, hot := w.node(""), w.node("cold"), w.node("hot")
		time.Sleep(time.Second)
		packets.Store(0)
		writes.Store(0)
		const clients, each = 10, 20
		var running sync.WaitGroup
		for i := range clients {
			running.Go(func() {
				for range each {
					err := app.Run(w.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
						put := func(b *kv.Branch) error { return b.Put(ctx, strconv.Itoa(i), nil) }
						if err := cold.call(tx, put); err != nil {
							return err
						}
						defer time.Sleep(5 * time.Millisecond) // for the reply, and the syncs
						return hot.call(tx, hot.appending("x"))
					})
					if err != nil {
						t.Error(err)
					}
				}
			})
		}
		running.Wait()
		entries, sent := float64(writes.Load())/3/clients/each, float64(packets.Load())/clients/each
		if entries > 1.1 || sent > 27 {
			t.Errorf("a commit took %.2f log entries and %.1f packets", entries, sent)
		}
	})
}
