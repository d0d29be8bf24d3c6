package kvstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/locks"
)

func show(found []locks.Write) string {
	var pairs []string
	for _, w := range found {
		pairs = append(pairs, w.Key+"="+string(w.Value))
	}
	return strings.Join(pairs, " ")
}

func (f *fixture) wantRange(b *Branch, r locks.Range, want string) {
	f.t.Helper()
	found, err := b.Range(f.t.Context(), r)
	if got := show(found); err != nil || got != want {
		f.t.Fatalf("Range(%+v) = %q, %v; want %q", r, got, err, want)
	}
}

// wantFree checks, for each key, whether a younger branch can write it at once.
func (f *fixture) wantFree(free bool, keys ...string) {
	f.t.Helper()
	for _, key := range keys {
		b := f.begin(fmt.Sprint("probe", f.age))
		ctx, cancel := context.WithTimeout(f.t.Context(), time.Minute)
		err := b.Delete(ctx, key)
		cancel()
		if check(f.t, b.Rollback()); (err == nil) != free {
			f.t.Fatalf("a write of %q returns %v", key, err)
		}
	}
}

// The keys are in the file, in a batch being written, in the pending one, lent, and the reader's own.
func TestRangeSeesEveryLayer(t *testing.T) {
	for seed := range uint64(10) {
		synctest.Test(t, func(t *testing.T) {
			f, random := openAt(t, filepath.Join(fastDir(t), "kv"), Options{}), rand.New(rand.NewPCG(seed, 0))
			key := func() string { return fmt.Sprintf("%02d", random.IntN(40)) }
			model, padding := map[string]string{}, strings.Repeat(".", 400) // for several pages
			layer := func(name string, n int) *Branch {
				b := f.begin(name)
				for range n {
					if k := key(); random.IntN(3) == 0 {
						delete(model, k)
						check(t, b.Delete(t.Context(), k))
					} else {
						model[k] = []string{name + padding, ""}[random.IntN(5)/4]
						check(t, b.Put(t.Context(), k, []byte(model[k])))
					}
				}
				return b
			}
			lent := func(name string, n int) *Branch {
				b := layer(name, n)
				f.prepare(b)
				b.Lend()
				return b
			}
			check(t, errors.Join(lent("file", 10*int(seed)).Commit(), f.Flush(t.Context())))
			writing, pending := lent("writing", 8), lent("pending", 8)
			lent("lent", 8)
			check(t, writing.Commit())
			f.disk.set(time.Hour, nil)
			f.startWrite()
			synctest.Wait()
			check(t, pending.Commit())
			reader := layer("own", 8)

			bound := func() string { return []string{key(), key() + "x", ""}[random.IntN(3)] }
			for range 200 {
				r := locks.Range{From: bound(), To: bound(), Reverse: random.IntN(2) == 0, Limit: random.IntN(6)}
				if r.To != "" && r.From > r.To {
					r.From, r.To = r.To, r.From
				}
				var want []locks.Write
				for _, k := range slices.Sorted(maps.Keys(model)) {
					if k >= r.From && (k < r.To || r.To == "") {
						want = append(want, locks.Write{Key: k, Value: []byte(model[k])})
					}
				}
				if r.Reverse {
					slices.Reverse(want)
				}
				if r.Limit > 0 {
					want = want[:min(r.Limit, len(want))]
				}
				f.wantRange(reader, r, show(want))
			}
		})
	}
}

func TestRangeLocksOnlyWhatItRead(t *testing.T) {
	for _, c := range []struct {
		r                  locks.Range
		want, locked, free string
	}{
		{locks.Range{From: "c", To: "g"}, "d=1 f=1", "c d e f f0", "b g"},
		{locks.Range{From: "a", Limit: 2}, "b=1 d=1", "a b c d", "0 d\x00 e"},
		{locks.Range{To: "g", Reverse: true, Limit: 2}, "f=1 d=1", "d e f f0", "c g"},
		{locks.Range{From: "e", To: "x", Limit: 2}, "f=1", "e f w", "d x"},
		{locks.Range{From: "d", To: "d"}, "", "", "c d e"},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := open(t)
			f.commit("seed", "b", "1", "d", "1", "f", "1")
			f.begin("beyond", "y", "1") // which nobody must wait for
			f.wantRange(f.begin("reader"), c.r, c.want)
			f.wantFree(false, strings.Fields(c.locked)...)
			f.wantFree(true, strings.Fields(c.free)...)
		})
	}
}

func TestRangeDependsOnTheLendersOfWhatItRead(t *testing.T) {
	f := open(t)
	f.commit("seed", "a", "1", "c", "1")
	deleter := f.begin("deleter")
	check(t, deleter.Delete(t.Context(), "a"))
	f.prepare(deleter)
	deleter.Lend()
	f.lend("inserter", "b", "2")
	f.lend("beyond", "d", "2")

	voter, working := f.begin("voter"), f.begin("working")
	f.wantRange(voter, locks.Range{Limit: 2}, "b=2 c=1")
	if after := f.prepare(voter).After; !slices.Equal(after, []string{"deleter", "inserter"}) {
		t.Errorf("the reader votes after %v", after)
	}
	if f.wantRange(working, locks.Range{To: "b"}, ""); !working.Borrowed() {
		t.Error("a lent deletion does not count as borrowed")
	}
	check(t, deleter.Rollback())
	_, err := working.Range(t.Context(), locks.Range{To: "b"})
	wantErr(t, err, locks.ErrLenderAborted)
}

func TestRangeWaitsForARecoveredInsert(t *testing.T) {
	for commit, want := range map[bool]string{true: "a=1 b=2", false: "a=1"} {
		synctest.Test(t, func(t *testing.T) {
			f := open(t)
			f.commit("seed", "a", "1")
			f.lend("inserter", "b", "2")
			f = f.crash()
			time.AfterFunc(time.Hour, func() { _ = f.Resolve("inserter", commit) })
			f.wantRange(f.begin("reader"), locks.Range{}, want)
		})
	}
}

func TestFailedRangeLocksNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t)
		f.begin("holder", "m", "1")
		reader := f.begin("reader")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := reader.Range(ctx, locks.Range{})
		wantErr(t, err, context.DeadlineExceeded)
		_, err = reader.Range(t.Context(), locks.Range{From: "z", To: "a", Reverse: true})
		wantText(t, err, "From is the lower bound")
		_, err = reader.Range(t.Context(), locks.Range{Limit: -1})
		wantText(t, err, "negative limit")
		f.wantFree(true, "a", "z")
		f.wantRange(reader, locks.Range{To: "m"}, "")
	})
}

func TestRangeOverTheSizeLimitIsRefused(t *testing.T) {
	f, value := openAt(t, filepath.Join(fastDir(t), "kv"), Options{}), strings.Repeat("v", MaxValueSize)
	for i := range MaxBranchSize / MaxValueSize {
		f.commit(fmt.Sprint(i), fmt.Sprint(i), value)
	}
	reader := f.begin("reader")
	_, err := reader.Range(t.Context(), locks.Range{})
	wantText(t, err, "MaxBranchSize")
	f.wantRange(reader, locks.Range{Limit: 1}, "0="+value)
}
