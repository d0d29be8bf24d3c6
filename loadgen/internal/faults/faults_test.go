package faults

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

func TestScheduleFollowsItsSeedAndMeetsEveryKind(t *testing.T) {
	length := time.Duration(len(Kinds)) * time.Second
	schedule := Schedule(Kinds, 7, length, time.Second)
	if !slices.Equal(schedule, Schedule(Kinds, 7, length, time.Second)) ||
		slices.Equal(schedule, Schedule(Kinds, 8, length, time.Second)) {
		t.Error("the schedule is not a function of the seed")
	}
	for _, kind := range Kinds {
		if !slices.ContainsFunc(schedule, func(f Fault) bool { return f.Kind == kind }) {
			t.Errorf("no %s in %v", kind, schedule)
		}
	}
}

// dead accepts a kill and a restart, and never commits again.
type dead struct{ Target }

func (dead) Parties(context.Context, Role) ([]string, error) { return []string{"m1"}, nil }
func (dead) Kill([]string) error                             { return nil }
func (dead) Restart(context.Context, []string) error         { return nil }

func TestNoCommitAfterAFaultFailsTheRun(t *testing.T) {
	const patience = 50 * time.Millisecond
	rec := traffic.NewRecorder(1)
	origin := rec.Measure()
	events, err := Inject(t.Context(), dead{}, []Fault{{Kind: KillLeader, Role: Leader}}, rec, origin, origin+time.Minute,
		patience)
	if err == nil || !strings.Contains(err.Error(), "0 commits since") {
		t.Errorf("got %v", err)
	}
	if len(events) != 1 || events[0].Pause == measure.Millis(0) {
		t.Errorf("events %+v", events)
	}
}
