package locks_test

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/optcommit/optcommit/locks"
)

type owner = locks.Owner[int]

// owners returns a table and n owners, the oldest first.
func owners(t *testing.T, o locks.Options, n int) (*locks.Table[int], []*owner) {
	t.Helper()
	table, err := locks.New(o, func(int, []locks.Write) {})
	want(t, err, nil)
	all := make([]*owner, n)
	for i := range all {
		all[i], err = table.Begin(i, locks.Txn{Started: time.Duration(i)}, nil)
		want(t, err, nil)
	}
	return table, all
}

func want(t *testing.T, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v", err, target)
	}
}

func lock(t *testing.T, o *owner, key string) error { return o.Lock(t.Context(), key, locks.Exclusive) }

func lend[ID any](t *testing.T, o *locks.Owner[ID], key string) {
	t.Helper()
	want(t, errors.Join(o.Lock(t.Context(), key, locks.Exclusive), o.Write(key, []byte("v"))), nil)
	_, err := o.Prepare(t.Context())
	want(t, err, nil)
	o.Lend()
}

// start runs f until it returns or blocks.
func start(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	synctest.Wait()
	return result
}

func TestDeadlockAcrossTablesEndsWhenPatienceRunsOut(t *testing.T) {
	for _, c := range []struct{ quiet, waits time.Duration }{
		{0, time.Second}, {time.Second / 4, 3 * time.Second / 4}, {time.Hour, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			_, here := owners(t, locks.Options{Patience: time.Second}, 2)
			_, there := owners(t, locks.Options{Patience: time.Second}, 2)
			want(t, errors.Join(lock(t, here[1], "k"), lock(t, there[0], "k")), nil)
			younger := start(func() error { return lock(t, there[1], "k") })
			time.Sleep(c.quiet)
			began := time.Now()
			want(t, lock(t, here[0], "k"), nil)
			if waited := time.Since(began); waited != c.waits {
				t.Errorf("behind a holder that was quiet for %v, waited %v, want %v", c.quiet, waited, c.waits)
			}
			want(t, here[1].Write("k", nil), locks.ErrWounded)
			want(t, there[1].Rollback(), nil)
			if <-younger == nil {
				t.Error("an owner that was rolled back got its lock")
			}
		})
	}
}

func TestEarlyVoterIsGivenMoreTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, o := owners(t, locks.Options{}, 2)
		want(t, errors.Join(lock(t, o[1], "k"), o[1].Write("k", nil)), nil)
		if !o[1].TryEarly() {
			t.Fatal("it declined to vote early")
		}
		_, err := o[1].Prepare(t.Context())
		want(t, err, nil)
		older := start(func() error { return lock(t, o[0], "k") })
		time.Sleep(39 * time.Millisecond)
		want(t, o[1].Err(), nil)
		time.Sleep(2 * time.Millisecond)
		want(t, o[1].Err(), locks.ErrWounded)
		want(t, errors.Join(o[1].Rollback(), <-older), nil)
	})
}

func TestEagerRetryOfALostBorrowerBorrowsNothingUntilItCommits(t *testing.T) {
	prepare := func(o *owner) error {
		_, err := o.Prepare(t.Context())
		return err
	}
	for name, lose := range map[string]func(lender, borrower *owner) error{
		"at work":           func(l, b *owner) error { return errors.Join(l.Rollback(), b.Rollback()) },
		"after its vote":    func(l, b *owner) error { return errors.Join(prepare(b), l.Rollback(), b.Rollback()) },
		"before its lender": func(l, b *owner) error { return errors.Join(prepare(b), b.Rollback(), l.Rollback()) },
	} {
		synctest.Test(t, func(t *testing.T) {
			table, o := owners(t, locks.Options{Mode: locks.Eager}, 4)
			retry := func(id string) (*owner, <-chan error) {
				again, err := table.Begin(1, locks.Txn{Started: 1, ID: id}, nil)
				want(t, err, nil)
				return again, start(func() error { return lock(t, again, "k") })
			}
			lend(t, o[0], "k")
			want(t, lock(t, o[1], "k"), nil)
			want(t, lose(o[0], o[1]), nil)

			lend(t, o[2], "k")
			second, granted := retry("second")
			if len(granted) > 0 {
				t.Fatalf("lost %s, it borrowed again", name)
			}
			want(t, errors.Join(o[2].Commit(), <-granted, prepare(second), second.Commit()), nil)

			lend(t, o[3], "k")
			if _, granted = retry("of the same age"); len(granted) == 0 {
				t.Fatalf("lost %s, it is remembered after its commit", name)
			}
		})
	}
}

func TestHolderThatPreparesInTimeIsNotWounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var held []time.Duration
		_, o := owners(t, locks.Options{OnRelease: func(d time.Duration) { held = append(held, d) }}, 2)
		want(t, lock(t, o[1], "k"), nil)
		older := start(func() error { return lock(t, o[0], "k") })
		time.Sleep(time.Millisecond)
		_, err := o[1].Prepare(t.Context())
		want(t, err, nil)
		time.Sleep(time.Hour)
		o[1].Lend()
		want(t, <-older, nil)
		time.Sleep(time.Minute)
		want(t, errors.Join(o[1].Err(), o[1].Commit(), o[0].Rollback()), nil)
		if !slices.Equal(held, []time.Duration{time.Hour + time.Millisecond, time.Minute}) {
			t.Errorf("hold times: %v", held)
		}
	})
}

func TestCancelledWaitKeepsOtherLocksAndLeavesTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, o := owners(t, locks.Options{}, 3)
		want(t, errors.Join(o[0].Lock(t.Context(), "k", locks.Shared), lock(t, o[1], "mine")), nil)
		ctx, cancel := context.WithCancel(t.Context())
		writer := start(func() error { return o[1].Lock(ctx, "k", locks.Exclusive) })
		second := start(func() error { return lock(t, o[1], "second") })
		reader := start(func() error { return o[2].Lock(t.Context(), "k", locks.Shared) })
		if len(reader) > 0 {
			t.Fatal("a reader passed an older writer")
		}
		cancel()
		want(t, <-writer, context.Canceled)
		want(t, errors.Join(<-reader, <-second, o[1].Write("mine", nil), o[1].Write("second", nil)), nil)
	})
}

func TestAbortReachesABorrowerThatHoldsItsVote(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, o := owners(t, locks.Options{Mode: locks.Hold}, 1)
		lend(t, o[0], "k")
		var told error
		borrower, err := table.Begin(1, locks.Txn{Started: 1}, func(err error) { told = err })
		want(t, errors.Join(err, lock(t, borrower, "k")), nil)
		vote := start(func() error { _, err := borrower.Prepare(t.Context()); return err })
		want(t, o[0].Rollback(), nil)
		want(t, <-vote, locks.ErrLenderAborted)
		want(t, told, locks.ErrLenderAborted)
		if o[0].Commit() == nil || borrower.Commit() == nil {
			t.Error("an aborted owner committed")
		}
	})
}

func TestStopEndsWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, o := owners(t, locks.Options{}, 1)
		_, err := table.Recover(9, 1, []locks.Write{{Key: "k"}})
		want(t, err, nil)
		waiter, cause := start(func() error { return lock(t, o[0], "k") }), errors.New("disk on fire")
		table.Stop(cause)
		want(t, <-waiter, cause)
		_, err = table.Begin(1, locks.Txn{}, nil)
		want(t, err, cause)
	})
}

func TestHotKeyDoesNotKeepItsHistory(t *testing.T) {
	type branch struct{ owner *locks.Owner[*branch] }
	table, err := locks.New(locks.Options{}, func(*branch, []locks.Write) {})
	want(t, err, nil)
	var first weak.Pointer[branch]
	var last *branch
	for i := range 10 {
		b := &branch{}
		b.owner, err = table.Begin(b, locks.Txn{Started: time.Duration(i)}, nil)
		want(t, err, nil)
		lend(t, b.owner, "k")
		if last == nil {
			first = weak.Make(b)
		} else {
			want(t, last.owner.Commit(), nil)
		}
		last = b
	}
	if runtime.GC(); first.Value() != nil {
		t.Error("the first branch is still reachable")
	}
	runtime.KeepAlive(last)
}

func TestModesAndOptionsAreChecked(t *testing.T) {
	for _, m := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		if got, err := locks.ParseMode(" " + strings.ToUpper(m.String()) + "\r\n"); got != m || err != nil {
			t.Errorf("%v was parsed as %v, %v", m, got, err)
		}
	}
	if _, err := locks.ParseMode("fast"); err == nil || !strings.Contains(err.Error(), `"fast"`) {
		t.Errorf("an unknown mode gave %v", err)
	}
	for _, o := range []locks.Options{{Mode: 4}, {MaxDepth: -1}, {Patience: -1}} {
		if _, err := locks.New(o, func(int, []locks.Write) {}); err == nil {
			t.Errorf("%+v was accepted", o)
		}
	}
}
