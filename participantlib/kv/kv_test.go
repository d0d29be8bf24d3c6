package kv_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// inCluster runs f in virtual time, with a client of three members.
func inCluster(t *testing.T, f func(t *testing.T, c *participantlib.Client)) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		n.SetRoute(func(string, string) (time.Duration, bool) { return time.Millisecond, false })
		f(t, testcluster.Start(t, testcluster.Options{Members: 3, Net: n}).Connect("a", "b"))
	})
}

func open(ctx context.Context, t *testing.T, c *participantlib.Client, name, dir string, o kv.Options) *kv.Store {
	t.Helper()
	s, err := kv.Open(ctx, c, name, filepath.Join(dir, name), o)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func join(t *testing.T, c *participantlib.Client, s *kv.Store) (*participantlib.Tx, *kv.Branch) {
	t.Helper()
	tx, err := c.Begin(t.Context())
	check(t, err)
	t.Cleanup(tx.Rollback)
	b, err := s.Join(t.Context(), tx)
	check(t, err)
	return tx, b
}

// add reads with a shared lock, so that it deadlocks as often as possible.
func add(ctx context.Context, tx *participantlib.Tx, s *kv.Store, amount int) error {
	b, err := s.Join(ctx, tx)
	if err != nil {
		return err
	}
	value, err := b.Get(ctx, "n")
	if err != nil && !errors.Is(err, kv.ErrNotFound) {
		return err
	}
	n, _ := strconv.Atoi(string(value))
	return b.Put(ctx, "n", []byte(strconv.Itoa(n+amount)))
}

func wantData(t *testing.T, s *kv.Store, want string) {
	t.Helper()
	var got []string
	check(t, s.Scan(t.Context(), func(key string, value []byte) error {
		got = append(got, fmt.Sprintf("%s=%s", key, value))
		return nil
	}))
	if strings.Join(got, " ") != want {
		t.Errorf("the store holds %v, want %s", got, want)
	}
}

func TestDeadlockingTransactionsAllCommitOnce(t *testing.T) {
	for _, mode := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		t.Run(mode.String(), func(t *testing.T) {
			inCluster(t, func(t *testing.T, c *participantlib.Client) {
				ctx, dir, o := t.Context(), t.TempDir(), kv.Options{Mode: mode}
				stores := []*kv.Store{open(ctx, t, c, "a", dir, o), open(ctx, t, c, "b", dir, o)}
				var attempts atomic.Int64
				var wg sync.WaitGroup
				for client := range 6 {
					wg.Go(func() {
						for range 5 {
							if err := c.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
								attempts.Add(1)
								if err := add(ctx, tx, stores[client%2], 1); err != nil {
									return err
								}
								time.Sleep(time.Millisecond)
								return add(ctx, tx, stores[1-client%2], 1)
							}); err != nil {
								t.Error(err)
							}
						}
					})
				}
				wg.Wait()
				for _, s := range stores {
					wantData(t, s, "n=30")
				}
				if attempts.Load() == 30 {
					t.Error("nothing conflicted")
				}
			})
		})
	}
}

func TestWoundedTransactionHearsARetryableConflict(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		ctx := t.Context()
		s := open(ctx, t, c, "a", t.TempDir(), kv.Options{})
		older, o := join(t, c, s)
		time.Sleep(time.Second)
		younger, y := join(t, c, s)
		check(t, errors.Join(y.Put(ctx, "k", []byte("young")), o.Put(ctx, "k", []byte("old")), older.Commit(ctx)))
		for _, err := range []error{y.Delete(ctx, "other"), younger.Commit(ctx)} {
			var abort *participantlib.AbortError
			if !errors.As(err, &abort) || !abort.Retryable() || !errors.Is(err, participantlib.ErrConflict) {
				t.Errorf("got %v", err)
			}
		}
		wantData(t, s, "k=old")
	})
}

func TestRollbackEndsAWaitWithTheAbort(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		s := open(t.Context(), t, c, "a", t.TempDir(), kv.Options{})
		_, holder := join(t, c, s)
		check(t, holder.Put(t.Context(), "k", nil))
		time.Sleep(time.Second)
		tx, waiter := join(t, c, s)
		time.AfterFunc(time.Second, tx.Rollback)
		if _, err := waiter.GetForUpdate(t.Context(), "k"); !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("got %v", err)
		}
	})
}

func TestTransactionGoesOnAfterALimit(t *testing.T) {
	if kv.MaxKeySize != kvstore.MaxKeySize || kv.MaxValueSize != kvstore.MaxValueSize ||
		kv.MaxBranchSize != kvstore.MaxBranchSize {
		t.Fatal("the documented limits are not the engine's")
	}
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		ctx := t.Context()
		s := open(ctx, t, c, "a", t.TempDir(), kv.Options{})
		tx, b := join(t, c, s)
		if err := b.Put(
			ctx,
			"large",
			make([]byte, kv.MaxValueSize+1),
		); err == nil ||
			!strings.Contains(err.Error(), "MaxValueSize") {
			t.Errorf("got %v", err)
		}
		check(t, errors.Join(b.Put(ctx, "k", []byte("v")), tx.Commit(ctx)))
		if b.Delete(ctx, "k") == nil {
			t.Error("the branch works after its commit")
		}
		wantData(t, s, "k=v")
	})
}

type disk struct{ broken atomic.Bool }

var errDisk = errors.New("broken disk")

func (d *disk) Write(_ string, _ bool, write func() error) error {
	if d.broken.Load() {
		return errDisk
	}
	return write()
}

func TestCommitThatTheDiskMissedIsThereAfterReopening(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		ctx, dir, d := t.Context(), t.TempDir(), &disk{}
		s := open(boltfile.WithDisk(ctx, d), t, c, "a", dir, kv.Options{})
		tx, _ := join(t, c, s)
		check(t, errors.Join(add(ctx, tx, s, 1), tx.Commit(ctx)))
		d.broken.Store(true)
		<-s.Done()
		late := c.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error { return add(ctx, tx, s, 100) })
		if !errors.Is(s.Err(), errDisk) || !errors.Is(late, errDisk) {
			t.Fatalf("the store stopped with %v, and a transaction got %v", s.Err(), late)
		}
		waiting, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		if c.WaitApplied(waiting, tx.ID()) == nil {
			t.Fatal("a commit that is not in the file counts as applied")
		}
		check(t, s.Close())

		s = open(ctx, t, c, "a", dir, kv.Options{})
		check(t, c.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error { return add(ctx, tx, s, 10) }))
		check(t, c.WaitApplied(ctx, tx.ID()))
		wantData(t, s, "n=11")
		check(t, s.Close())
		if s.Prepared() != 0 || !errors.Is(s.Err(), participantlib.ErrClosed) {
			t.Errorf("%d in doubt, stopped by %v", s.Prepared(), s.Err())
		}
	})
}
