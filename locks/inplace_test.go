package locks_test

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/locks"
)

func recall(t *testing.T, o *owner, undo ...int) {
	t.Helper()
	got, err := o.Recall()
	if want(t, err, nil); !slices.Equal(got, undo) {
		t.Fatalf("Recall returned %v, want %v", got, undo)
	}
}

func stillWaits(t *testing.T, result <-chan error, when string) {
	t.Helper()
	if synctest.Wait(); len(result) > 0 {
		t.Fatalf("the wait ended with %v %s", <-result, when)
	}
}

func TestInPlaceAWoundedOwnerKeepsItsLockUntilRollback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, o := owners(t, locks.Options{InPlace: true}, 2)
		want(t, lock(t, o[1], "k"), nil)
		older := start(func() error { return lock(t, o[0], "k") })
		time.Sleep(time.Hour)
		want(t, o[1].Err(), locks.ErrWounded)
		recall(t, o[1], 1)
		stillWaits(t, older, "before the rollback")
		want(t, errors.Join(o[1].Rollback(), <-older), nil)
		recall(t, o[1])
	})
}

func TestInPlaceEagerLendsAtReady(t *testing.T) {
	for _, mode := range []locks.Mode{locks.Eager, locks.Chain} {
		synctest.Test(t, func(t *testing.T) {
			_, o := owners(t, locks.Options{InPlace: true, Mode: mode}, 2)
			want(t, errors.Join(lock(t, o[0], "k"), o[0].Write("k", nil)), nil)
			next := start(func() error { return lock(t, o[1], "k") })
			record, err := o[0].Prepare(t.Context())
			want(t, err, nil)
			stillWaits(t, next, "at Prepare")
			if o[0].MarkReady(); record.Lends != (mode == locks.Chain) {
				t.Fatalf("in %v, Lends is %v", mode, record.Lends)
			} else if record.Lends {
				stillWaits(t, next, "before opt-commit")
				o[0].Lend()
			}
			if want(t, <-next, nil); !o[1].Borrowed() || o[0].Borrowed() {
				t.Error("Borrowed does not tell the borrower from the lender")
			}
		})
	}
}

func TestRecallNamesWhatToUndoAndFreesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, o := owners(t, locks.Options{InPlace: true}, 7)
		lend(t, o[0], "a")
		lend(t, o[1], "a")
		want(t, errors.Join(lock(t, o[2], "a"), o[2].Write("a", nil)), nil)
		lend(t, o[2], "b")
		lend(t, o[3], "b")
		want(t, errors.Join(lock(t, o[4], "a"), o[5].Lock(t.Context(), "b", locks.Shared)), nil)
		next := start(func() error { return lock(t, o[6], "a") })

		recall(t, o[1], 4, 3, 2, 1)
		recall(t, o[2], 4, 3, 2)
		if o[1].Commit() == nil {
			t.Error("a recalled owner has committed")
		}
		for _, i := range []int{4, 5, 2, 3} {
			want(t, o[i].Err(), locks.ErrLenderAborted)
			want(t, o[i].Rollback(), nil)
			stillWaits(t, next, "while a recalled write is in place")
		}
		want(t, errors.Join(o[1].Rollback(), <-next), nil)
		if record, err := o[6].Prepare(t.Context()); err != nil || !slices.Equal(record.After, []int{0}) {
			t.Errorf("the next owner votes after %v with %v, want the one lender that is left", record.After, err)
		}
	})
}

func TestInPlaceRecoveredOwnersAreAChain(t *testing.T) {
	var applied []int
	table, err := locks.New(locks.Options{InPlace: true}, func(id int, _ []locks.Write) { applied = append(applied, id) })
	want(t, err, nil)
	o := make([]*owner, 4)
	for i := range o {
		o[i], err = table.Recover(i, uint64(i+1), []locks.Write{{Key: "k"}})
		want(t, err, nil)
	}
	recall(t, o[2], 3, 2)
	want(t, o[3].Err(), locks.ErrLenderAborted)
	want(t, errors.Join(o[2].Rollback(), o[1].Commit(), o[0].Commit()), nil)
	if o[3].Commit() == nil || !slices.Equal(applied, []int{0, 1}) {
		t.Errorf("applied %v, want 0 and 1, and no commit of an owner that was undone", applied)
	}
}

func TestRecallNeedsInPlace(t *testing.T) {
	_, o := owners(t, locks.Options{}, 1)
	if _, err := o[0].Recall(); err == nil || o[0].Err() != nil {
		t.Errorf("Recall returned %v, and left the owner with %v", err, o[0].Err())
	}
}
