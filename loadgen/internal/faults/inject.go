package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

// Target is a system that can be broken. Parties go by name.
type Target interface {
	// Parties returns those that have a role now.
	Parties(ctx context.Context, r Role) ([]string, error)
	// Kill kills the parties at once.
	Kill(names []string) error
	// Restart starts killed parties, and returns when they serve again.
	Restart(ctx context.Context, names []string) error
	Freeze(name string, frozen bool) error
	Filter(ctx context.Context, name string, f network.Filter) error
}

// Event is a fault that was injected, and what followed until the next one.
type Event struct {
	Kind    Kind             `json:"kind"`
	Role    Role             `json:"role"`
	Victims []string         `json:"victims"`
	At      measure.Millis   `json:"at_ms"`    // from the end of the warm-up
	Pause   measure.Millis   `json:"pause_ms"` // the longest time with no commit
	Aborts  map[string]int64 `json:"abort_reasons"`
}

// LeastCommits is how many commits must follow each fault. With fewer, finding
// no violation would mean little.
const LeastCommits = 10

// Inject follows a schedule whose times count from origin. It mends each fault,
// and [LeastCommits] must then follow within patience. A slow recovery puts off
// the rest of the schedule. Inject returns when that is done, but not before end.
func Inject(
	ctx context.Context, t Target, schedule []Fault, rec *traffic.Recorder, origin, end, patience time.Duration,
) ([]Event, error) {
	var events []Event
	closeLast := func() {
		aborts := rec.TakeAborts()
		if n := len(events); n > 0 {
			e := &events[n-1]
			e.Pause, e.Aborts = measure.Millis(rec.Stall(origin+time.Duration(e.At), measure.Now())), aborts
		}
	}
	defer closeLast()
	var rested time.Duration
	for _, f := range schedule {
		if err := Sleep(ctx, max(origin+f.At, rested)-measure.Now()); err != nil {
			return events, err
		}
		err := func() error {
			late := fmt.Errorf("no recovery within %v", patience)
			whole, release := context.WithTimeoutCause(context.WithoutCancel(ctx), f.Lasts+patience, late)
			defer release()
			ctx, cancel := context.WithTimeoutCause(ctx, f.Lasts+patience, late)
			defer cancel()
			victims, err := choose(ctx, t, f)
			if err != nil {
				return err
			}
			closeLast()
			events = append(events,
				Event{Kind: f.Kind, Role: f.Role, Victims: victims, At: measure.Millis(measure.Now() - origin)})
			if err := strike(whole, ctx.Done(), t, f, victims); err != nil {
				return err
			}
			return awaitCommits(ctx, rec)
		}()
		if err != nil {
			return events, fmt.Errorf("%s (%s) at %v: %w", f.Kind, f.Role, f.At, err)
		}
		rested = measure.Now() + f.Lasts/4
	}
	return events, Sleep(ctx, end-measure.Now())
}

func choose(ctx context.Context, t Target, f Fault) ([]string, error) {
	names, err := t.Parties(ctx, f.Role)
	if err == nil && len(names) == 0 && f.Role == Follower { // a group of one
		names, err = t.Parties(ctx, Leader)
	}
	switch {
	case err != nil || f.Role == Everybody:
		return names, err
	case len(names) == 0:
		return nil, errors.New("nobody has that role")
	}
	var also []string
	if f.Kind == LoseVotes {
		also, err = t.Parties(ctx, Leader)
	}
	return append(also, names[f.Pick%len(names)]), err
}

// strike mends the fault even if it is cut short, so that the run can clean up.
func strike(ctx context.Context, cutShort <-chan struct{}, t Target, f Fault, victims []string) error {
	set := func(broken bool) error {
		if f.Kind == LoseVotes && broken {
			return loseVotes(ctx, t, victims)
		}
		switch f.Kind {
		case Pause:
			return t.Freeze(victims[0], broken)
		case Partition, Loss, Throttle:
			var filter network.Filter
			if broken {
				filter = f.Filter
			}
			return filterAll(ctx, t, victims, filter)
		default:
			if broken {
				return t.Kill(victims)
			}
			return t.Restart(ctx, victims)
		}
	}
	if err := set(true); err != nil {
		return err
	}
	select {
	case <-time.After(f.Lasts):
	case <-cutShort:
	}
	return set(false)
}

// loseVotes makes opt-commits wrong, and so makes aborts cascade. No single
// failure does that, because any member that has a vote keeps it alive.
func loseVotes(ctx context.Context, t Target, victims []string) error {
	const deafFor = 100 * time.Millisecond // too short for an election
	followers, err := t.Parties(ctx, Follower)
	if err != nil {
		return err
	}
	followers = slices.DeleteFunc(followers, func(name string) bool { return slices.Contains(victims, name) })
	if err := filterAll(ctx, t, followers, network.Filter{In: true, Loss: 1}); err != nil {
		return err
	}
	return errors.Join(Sleep(ctx, deafFor), t.Kill(victims), filterAll(ctx, t, followers, network.Filter{}))
}

func filterAll(ctx context.Context, t Target, names []string, f network.Filter) error {
	for _, name := range names {
		if err := t.Filter(ctx, name, f); err != nil {
			return err
		}
	}
	return nil
}

func awaitCommits(ctx context.Context, rec *traffic.Recorder) error {
	for before := rec.Committed(); rec.Committed() < before+LeastCommits; {
		if err := Sleep(ctx, 10*time.Millisecond); err != nil {
			return fmt.Errorf("%d commits since it was mended: %w", rec.Committed()-before, err)
		}
	}
	return nil
}

// Sleep waits for d, or returns the cause of ctx's end.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

// Summary is the effect of all faults of one kind.
type Summary struct {
	Count       int              `json:"count"`
	MedianPause measure.Millis   `json:"median_pause_ms"`
	WorstPause  measure.Millis   `json:"worst_pause_ms"`
	Aborts      map[string]int64 `json:"abort_reasons"`
}

// Summarise groups events by kind.
func Summarise(events []Event) map[Kind]Summary {
	byKind, pauses := map[Kind]Summary{}, map[Kind][]measure.Millis{}
	for _, e := range events {
		s := byKind[e.Kind]
		if s.Count++; s.Aborts == nil {
			s.Aborts = map[string]int64{}
		}
		for reason, n := range e.Aborts {
			s.Aborts[reason] += n
		}
		pauses[e.Kind] = append(pauses[e.Kind], e.Pause)
		s.MedianPause, s.WorstPause = measure.Median(pauses[e.Kind]), max(s.WorstPause, e.Pause)
		byKind[e.Kind] = s
	}
	return byKind
}
