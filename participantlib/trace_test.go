package participantlib_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

type pathKey struct{}

// steps records each step that has ended, with those that it was within.
type steps struct {
	mu    sync.Mutex
	ended []string
}

func (s *steps) trace(ctx context.Context, step participantlib.Step) (context.Context, func(error)) {
	path := fmt.Sprintf("%s/%s%s", ctx.Value(pathKey{}), step.Kind, step.Participant)
	if step.Attempt > 0 {
		path += fmt.Sprint(step.Attempt)
	}
	return context.WithValue(ctx, pathKey{}, path), func(err error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if abort, ok := errors.AsType[*participantlib.AbortError](err); ok {
			path += ":" + abort.Reason.String()
		}
		s.ended = append(s.ended, path)
	}
}

func (s *steps) expect(t *testing.T, want string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if got := strings.Join(slices.Sorted(slices.Values(s.ended)), " "); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	s.ended = nil
}

func TestTracerSeesEachStepOnceWithinItsCaller(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var seen steps
		open := func(name string) (*participantlib.Client, *kv.Store) {
			config := w.ClientConfig()
			config.Tracer = seen.trace
			client := w.ConnectWith(config)
			store, err := kv.Open(w.ctx, client, name, t.TempDir()+"/kv", kv.Options{})
			w.must(err)
			t.Cleanup(func() { _ = store.Close() })
			return client, store
		}
		put := func(ctx context.Context, store *kv.Store, tx *participantlib.Tx) {
			b, err := store.Join(ctx, tx)
			w.must(err)
			w.must(b.Put(ctx, "k", nil))
		}
		client, a := open("A")
		callee, b := open("B")
		root, first := context.WithValue(w.ctx, pathKey{}, ""), true
		w.must(client.Run(root, func(ctx context.Context, tx *participantlib.Tx) error {
			if first {
				first = false
				time.Sleep(20 * time.Second) // past the deadline
				return nil
			}
			put(ctx, a, tx)
			token, err := tx.Token()
			w.must(err)
			call := context.WithValue(w.ctx, pathKey{}, ctx.Value(pathKey{}).(string)+"/call")
			guest, err := callee.JoinWith(call, token, participantlib.JoinOptions{})
			w.must(err)
			put(call, b, guest)
			return tx.AddReceipt(guest.Receipt())
		}))
		seen.expect(t, "/attempt1:deadline /attempt2 /attempt2/call/prepareB /attempt2/outcome /attempt2/prepareA")

		for want, end := range map[string]func(*participantlib.Tx){
			"/attempt1:requested":                           (*participantlib.Tx).Rollback,
			"/attempt1 /attempt1/outcome":                   func(tx *participantlib.Tx) { w.must(tx.Commit(w.ctx)) },
			"/attempt1/outcome:declined /attempt1:declined": func(tx *participantlib.Tx) { w.must(tx.Decline(w.ctx)) },
		} {
			tx, err := client.Begin(root)
			w.must(err)
			end(tx)
			tx.Rollback()
			_ = tx.Commit(w.ctx)
			seen.expect(t, want)
		}
	})
}
