package experiment

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/rig"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/store"
)

func TestMain(m *testing.M) {
	if slices.Contains(os.Args, proc.JanitorCommand) {
		if proc.Janitor() != nil {
			os.Exit(1)
		}
		return
	}
	m.Run()
}

// damaged is the real system, except that one store has lost everything, one
// member has other state, and the cluster says that nothing committed.
type damaged struct{ rig.System }

func (d damaged) Rows(ctx context.Context) (map[string][]store.Row, error) {
	rows, err := d.System.Rows(ctx)
	delete(rows, "store2")
	return rows, err
}

func (d damaged) Members(ctx context.Context) ([]checker.Member, error) {
	members, err := d.System.Members(ctx)
	members[1].Digest += "0"
	return members, err
}

func (damaged) Ask(context.Context, string) checker.Outcome { return checker.Aborted }

func short(t *testing.T, change func(*settings.Settings)) settings.Settings {
	t.Setenv("TMPDIR", t.TempDir())
	s := settings.Default()
	s.Name, s.Clients, s.Warmup, s.Duration, s.MinCommits = "hotspot", 4, 0, measure.Millis(100*time.Millisecond), 20
	change(&s)
	if err := s.Complete(); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestDamageFailsTheRunAndIsSaved(t *testing.T) {
	start := func(ctx context.Context, env rig.Env) (rig.System, error) {
		system, err := rig.Start(ctx, env)
		return damaged{system}, err
	}
	r, err := Run(t.Context(), short(t, func(*settings.Settings) {}), Options{Start: start})
	if err == nil || r == nil || r.Violations == 0 {
		t.Fatalf("result %+v, error %v", r, err)
	}
	saved, err := os.ReadFile(filepath.Join(r.Saved, HistoryFile))
	for _, kind := range []checker.Kind{checker.LostCommit, checker.TwoOutcomes, checker.MembersDiffer,
		checker.Unbalanced} {
		if !strings.Contains(string(saved), `"kind":"`+string(kind)) {
			t.Errorf("no %s was saved (%v)", kind, err)
		}
	}
}

func TestWindowStaysOpenForMinCommits(t *testing.T) {
	r, err := Run(t.Context(), short(t, func(s *settings.Settings) { s.Rate, s.Duration = 50, 1 }), Options{})
	if err != nil || r.Committed < r.MinCommits {
		t.Errorf("result %+v, error %v", r, err)
	}
}

func TestHeapSamplesSpanAWindowOfAnyLength(t *testing.T) {
	for _, n := range []int{1, 7, 20, 53, 3000} {
		all := make([]HeapSample, n)
		for i := range all {
			all[i].Bytes = uint64(i + 1)
		}
		kept := thin(all)
		halfway, last := int(kept[(len(kept)-1)/2].Bytes), int(kept[len(kept)-1].Bytes)
		if len(kept) != min(n, heapSamples) || halfway < n/2 || halfway > n/2+1 || last != n {
			t.Errorf("of %d samples, kept %v", n, kept)
		}
	}
}

// mute is the real system, except that its stores cannot be read.
type mute struct{ rig.System }

func (mute) Rows(context.Context) (map[string][]store.Row, error) { return nil, os.ErrClosed }

func TestHistoryWithoutFinalStateAccusesNobody(t *testing.T) {
	start := func(ctx context.Context, env rig.Env) (rig.System, error) {
		system, err := rig.Start(ctx, env)
		return mute{system}, err
	}
	r, err := Run(t.Context(), short(t, func(*settings.Settings) {}), Options{Start: start})
	if !errors.Is(err, os.ErrClosed) || !strings.Contains(err.Error(), r.Saved) {
		t.Fatalf("result %+v, error %v", r, err)
	}
	saved, _ := os.ReadFile(filepath.Join(r.Saved, HistoryFile))
	if h, err := checker.Load(bytes.NewReader(saved)); err != nil || !h.Unfinished || len(h.Txns) == 0 ||
		checker.Check(h) != nil {
		t.Errorf("%v in:\n%s", err, saved)
	}
}

// stuck is a system whose prepared branches never end.
type stuck struct{ rig.System }

func (stuck) Drain(context.Context) error { return nil }
func (stuck) Close(bool) error            { return nil }
func (stuck) InDoubt(context.Context) (map[string]int, error) {
	return map[string]int{"store1": 3}, nil
}

func TestBranchesLeftInAUsersDatabaseAreReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &run{system: stuck{}}
		r.PostgresURLs = []string{"theirs"}
		if err := r.leave(t.Context(), true); !errors.Is(err, ErrUntidy) ||
			!strings.Contains(err.Error(), "store1 still holds 3") {
			t.Errorf("got %v", err)
		}
	})
}

func TestTooLittleProgressFailsTheRun(t *testing.T) {
	r, err := Run(t.Context(), short(t, func(s *settings.Settings) { s.Rate, s.MinCommits = 0.01, 0 }), Options{})
	if err == nil || r == nil || r.Violations != 0 || !strings.Contains(r.Failure, "a run that means anything") {
		t.Errorf("result %+v, error %v", r, err)
	}
}
