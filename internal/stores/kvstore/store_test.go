package kvstore

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/locks"
)

func TestValuesSurviveEachStageOfTheirWay(t *testing.T) {
	f, ctx := open(t), t.Context()
	f.commit("seed", "gone", "x", "kept", "k")
	check(t, f.Flush(ctx))

	w := f.begin("w", "\x00é\xff", "odd")
	buffer := []byte("mine")
	check(t, w.Put(ctx, "copied", buffer))
	copy(buffer, "oops")
	check(t, w.Put(ctx, "empty", nil))
	check(t, w.Delete(ctx, "gone"))
	check(t, w.Delete(ctx, "never"))
	want := map[string]string{"kept": "k", "\x00é\xff": "odd", "copied": "mine", "empty": ""}
	read := func(b *Branch) {
		t.Helper()
		for key, value := range want {
			got, _ := b.Get(ctx, key, locks.Shared)
			clear(got)
			f.wantGet(b, key, value)
		}
		for _, key := range []string{"gone", "never", "\x00", "zzz"} {
			_, err := b.Get(ctx, key, locks.Shared)
			wantErr(t, err, ErrNotFound)
		}
	}
	read(w)
	f.prepare(w)
	w.Lend()
	read(f.begin("lent"))
	f.wantData(map[string]string{"gone": "x", "kept": "k"})
	recovered := f.crash()
	check(t, recovered.Resolve("w", true))
	recovered.wantData(want)

	check(t, w.Commit())
	read(f.begin("in memory"))
	f.wantData(want)
	check(t, f.Flush(ctx))
	read(f.begin("in the file"))
	f.crash().wantData(want)
}

func TestPreparesShareSyncsAndReadsDoNotWaitForThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t)
		f.commit("old", "file", "1")
		f.commit("new", "memory", "2")
		f.disk.set(time.Second, nil)
		start := time.Now()
		var wg sync.WaitGroup
		for i := range 50 {
			b := f.begin(fmt.Sprint(i), fmt.Sprint(i), "v")
			wg.Go(func() {
				want := time.Duration(min(i+1, 2)) * time.Second
				if _, err := b.Prepare(t.Context()); err != nil || time.Since(start) != want {
					t.Errorf("prepare %d: %v after %v, want success after %v", i, err, time.Since(start), want)
				}
			})
			synctest.Wait()
		}
		reader := f.begin("reader")
		f.wantGet(reader, "file", "1")
		f.wantGet(reader, "memory", "2")
		f.wantData(map[string]string{"file": "1", "memory": "2"})
		if vote := f.prepare(reader); vote.Wrote {
			t.Error("a reader claims a prepare record")
		}
		check(t, reader.Commit())
		if waited := time.Since(start); waited != 0 {
			t.Errorf("the reader waited %v", waited)
		}
		wg.Wait()
		check(t, f.Flush(t.Context()))
		if n := f.disk.set(0, nil); n != 2 {
			t.Errorf("%d writes, want 2", n)
		}
		if n := len(f.crash().Recovered()); n != 50 || f.Prepared() != 50 {
			t.Errorf("%d records and %d in doubt, want 50", n, f.Prepared())
		}
	})
}

func TestDurableVouchesOnlyForWhatIsSynced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t)
		durable := func(after time.Duration, ask []string, want ...string) {
			t.Helper()
			start := time.Now()
			got, err := f.Durable(t.Context(), ask)
			if err != nil || !slices.Equal(got, want) || time.Since(start) != after {
				t.Fatalf("Durable(%v) = %v, %v after %v; want %v after %v", ask, got, err, time.Since(start), want, after)
			}
		}
		both := []string{"lender", "borrower"}
		lender, borrower := f.lend("lender", "k", "1"), f.lend("borrower", "k", "2")
		f.disk.set(time.Second, nil)
		durable(0, both)
		check(t, borrower.Commit())
		durable(0, both)
		check(t, lender.Commit())
		durable(linger+time.Second, both, both...)
		durable(0, both, both...)
		f.crash().wantData(map[string]string{"k": "2"})

		f.commit("sharer", "k", "3")
		f.disk.set(time.Second, nil)
		next := f.begin("next", "other", "x")
		time.AfterFunc(time.Millisecond, func() { _, _ = next.Prepare(t.Context()) })
		durable(time.Millisecond+time.Second, []string{"sharer", "next"}, "sharer")
		synctest.Wait()
		if n := f.disk.set(0, nil); n != 1 {
			t.Errorf("%d writes, want one that is shared", n)
		}
	})
}

func TestCrashWithAChainOfBorrowersAppliesThemInLockOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t)
		chain := []string{"m", "z", "a"} // not the order of the records in the file
		for _, id := range chain {
			f.lend(id, "hot", id, "own "+id, "x")
		}
		for _, order := range []string{"mza", "maz", "zma", "zam", "amz", "azm"} {
			for commits := range len(chain) + 1 {
				g := f.crash()
				if got := g.Recovered(); !slices.Equal(got, []string{"a", "m", "z"}) || g.Prepared() != 3 {
					t.Fatalf("recovered %v with %d in doubt", got, g.Prepared())
				}
				newcomer := g.begin("newcomer")
				for _, id := range strings.Split(order, "") {
					ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
					_, err := newcomer.Get(ctx, "hot", locks.Shared)
					cancel()
					wantErr(t, err, context.DeadlineExceeded)
					for range 2 {
						check(t, g.Resolve(id, slices.Index(chain, id) < commits))
					}
				}
				want := map[string]string{}
				for _, id := range chain[:commits] {
					want["hot"], want["own "+id] = id, "x"
				}
				g.wantData(want)
				check(t, newcomer.Put(t.Context(), "hot", nil))
				check(t, g.Close())
				g = openAt(t, g.path, Options{})
				g.wantData(want)
				if g.Prepared() != 0 {
					t.Fatalf("%v are left", g.Recovered())
				}
			}
		}
	})
}

func TestLockOrderHoldsAcrossTwoCrashes(t *testing.T) {
	f := open(t)
	f.lend("z", "stuck", "1")
	f.lend("y", "hot", "1")
	f = f.crash()
	check(t, f.Resolve("y", true))
	f.lend("x", "hot", "2")
	f.lend("w", "hot", "3")
	f = f.crash()
	for _, id := range f.Recovered() {
		check(t, f.Resolve(id, true))
	}
	f.wantData(map[string]string{"stuck": "1", "hot": "3"})
}

func TestAbortOfALenderLeavesNothingOfItsBorrowers(t *testing.T) {
	f := open(t)
	f.commit("seed", "k", "0")
	lender, voted := f.lend("lender", "k", "1"), f.lend("voted", "k", "2")
	reader, late := f.begin("reader"), f.begin("late")
	f.wantGet(reader, "k", "2")
	f.wantGet(late, "k", "2")
	if vote := f.prepare(reader); !slices.Equal(vote.After, []string{"voted"}) {
		t.Fatalf("the reader votes after %v", vote.After)
	}
	check(t, lender.Rollback())
	_, err := late.Prepare(t.Context())
	wantErr(t, err, locks.ErrLenderAborted)
	for _, b := range []*Branch{voted, reader, late, lender} {
		check(t, b.Rollback())
	}
	f.wantGet(f.begin("next"), "k", "0")
	check(t, f.Flush(t.Context()))
	if g := f.crash(); g.Prepared() != 0 || f.Prepared() != 0 || len(f.branches) != 1 {
		t.Fatalf("left on disk: %v, in memory: %v", g.Recovered(), f.branches)
	}
}

func TestRollbackDuringTheSyncLeavesNoRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t)
		f.disk.set(time.Second, nil)
		for _, id := range []string{"being written", "pending"} {
			b := f.begin(id, "k", "1")
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			_, err := b.Prepare(ctx)
			cancel()
			wantErr(t, err, context.DeadlineExceeded)
			check(t, b.Rollback())
		}
		check(t, f.Flush(t.Context()))
		if left := f.crash().Recovered(); len(left) > 0 {
			t.Fatalf("%v are left", left)
		}
	})
}

func TestScanWaitsForACommitThatOvertookItsLender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t)
		lender := f.lend("lender", "k", "1")
		f.commit("borrower", "k", "2")
		time.AfterFunc(time.Second, func() { _ = lender.Commit() })
		f.wantData(map[string]string{"k": "2"})
	})
}

// The lock table is kept busy, so that news of the stop cannot reach it yet.
func TestStoreIsNotDoneWhileItWouldStillTakeWork(t *testing.T) {
	busy, idle := make(chan struct{}), make(chan struct{})
	f := openAt(t, filepath.Join(t.TempDir(), "kv"), Options{OnRelease: func(time.Duration) { close(busy); <-idle }})
	b, cause := f.begin("b", "k", "v"), errors.New("broken")
	var calls sync.WaitGroup
	calls.Go(func() { _ = b.Rollback() })
	<-busy
	calls.Go(func() { _ = f.fault(cause) })
	for f.Err() == nil {
		runtime.Gosched()
	}
	select {
	case <-f.Done():
		t.Error("the store is done, and its lock table still runs")
	default:
	}
	close(idle)
	_, err := f.Begin("late", locks.Txn{}, nil)
	calls.Wait()
	wantErr(t, err, cause)
}

func TestContradictoryOutcomesStopTheStore(t *testing.T) {
	f := open(t)
	lender := f.lend("lender", "k", "1")
	f.commit("borrower", "k", "2")
	if lender.Rollback() == nil || f.Err() == nil {
		t.Fatal("the store goes on")
	}
	f.crash().wantData(nil)
}

func TestFailedWriteStopsTheStoreAndEndsEveryWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, broken := open(t), errors.New("broken disk")
		f.commit("unwritten", "k", "1")
		holder, waiter := f.begin("holder", "k", "2"), f.begin("waiter")
		f.disk.set(time.Second, broken)
		errs := make(chan error)
		go func() { errs <- waiter.Delete(t.Context(), "k") }()
		go func() { _, err := holder.Prepare(t.Context()); errs <- err }()
		go func() { _, err := f.Durable(t.Context(), []string{"unwritten"}); errs <- err }()
		for range 3 {
			wantErr(t, <-errs, broken)
		}
		<-f.Done()
		f.disk.set(0, nil)
		_, err := f.Durable(t.Context(), []string{"long gone"})
		wantErr(t, err, broken)
		_, err = f.Begin("new", locks.Txn{}, nil)
		wantErr(t, err, broken)
		_, err = dump(f.Store)
		wantErr(t, err, broken)
		check(t, f.Close())

		f = openAt(t, f.path, Options{})
		check(t, f.Resolve("unwritten", true))
		f.wantData(map[string]string{"k": "1"})
	})
}

func TestLimitsAreRefusedByName(t *testing.T) {
	f, ctx := open(t), t.Context()
	b, longest, largest := f.begin("b"), strings.Repeat("k", MaxKeySize), make([]byte, MaxValueSize)
	wantText(t, b.Put(ctx, "", nil), "key is empty")
	wantText(t, b.Delete(ctx, longest+"k"), "MaxKeySize")
	wantText(t, b.Put(ctx, "k", make([]byte, MaxValueSize+1)), "MaxValueSize")
	for range 20 { // a value that is replaced counts once
		check(t, b.Put(ctx, longest, largest))
	}
	for i := range 14 {
		check(t, b.Put(ctx, fmt.Sprint(i), largest))
	}
	wantText(t, b.Put(ctx, "last", largest), "MaxBranchSize")
	f.prepare(b)
	check(t, b.Commit())
	check(t, f.Close())
	if data, err := dump(
		openAt(t, f.path, Options{}).Store,
	); err != nil || len(data) != 15 ||
		len(data[longest]) != MaxValueSize {
		t.Fatalf("%d keys, %v", len(data), err)
	}
}

func TestLabelIsSetOnceAndDurably(t *testing.T) {
	f := open(t)
	for i, proposed := range []string{"first", "second", "third"} {
		if i == 2 {
			f = f.crash()
		}
		if got, err := f.Label(t.Context(), proposed); got != "first" || err != nil {
			t.Fatalf("Label(%q) = %q, %v", proposed, got, err)
		}
	}
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}
