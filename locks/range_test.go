package locks_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/locks"
)

// oneKey is a store that holds k=stored.
func oneKey(part locks.Range, yield func(string, []byte) bool) error {
	if part.From <= "k" && (part.To == "" || "k" < part.To) {
		yield("k", []byte("stored"))
	}
	return nil
}

func startRange(t *testing.T, o *owner, r locks.Range) <-chan error {
	return start(func() error {
		_, err := o.ReadRange(t.Context(), r, oneKey)
		return err
	})
}

func TestRangeThatIsWoundedWhileItReadsReturnsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, o := owners(t, locks.Options{}, 2)
		found, err := o[1].ReadRange(t.Context(), locks.Range{}, func(r locks.Range, yield func(string, []byte) bool) error {
			return errors.Join(lock(t, o[0], "k"), oneKey(r, yield))
		})
		if want(t, err, locks.ErrWounded); found != nil {
			t.Errorf("it found %v", found)
		}
	})
}

func TestWriterPastTheLimitWaitsOnlyForTheRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, o := owners(t, locks.Options{}, 2)
		var writer <-chan error
		_, err := o[0].ReadRange(t.Context(), locks.Range{Limit: 1}, func(r locks.Range, f func(string, []byte) bool) error {
			writer = start(func() error { return lock(t, o[1], "z") })
			return oneKey(r, f)
		})
		want(t, errors.Join(err, <-writer), nil)
	})
}

// Otherwise a stream of writers that each add a higher key would keep it from ever ending.
func TestNoWriterGetsAheadOfARangeWithoutALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, o := owners(t, locks.Options{}, 3)
		want(t, lock(t, o[0], "a"), nil)
		first, second := startRange(t, o[1], locks.Range{}), startRange(t, o[1], locks.Range{From: "x"})
		writer := start(func() error { return lock(t, o[2], "b") })
		time.Sleep(time.Hour)
		stillWaits(t, second, "while another scan of the owner was under way")
		want(t, errors.Join(o[0].Rollback(), <-first, <-second), nil)
		stillWaits(t, writer, "inside a locked range")
		want(t, errors.Join(o[1].Rollback(), <-writer), nil)
	})
}

func TestRangeTakesLentValuesFromTheStoreOnlyInPlace(t *testing.T) {
	for inPlace, value := range map[bool]string{false: "v", true: "stored"} {
		_, o := owners(t, locks.Options{InPlace: inPlace}, 2)
		lend(t, o[0], "k")
		found, err := o[1].ReadRange(t.Context(), locks.Range{}, oneKey)
		if want(t, err, nil); len(found) != 1 || string(found[0].Value) != value || !o[1].Borrowed() {
			t.Errorf("found %q, want a borrowed %q", found, value)
		}
	}
}
