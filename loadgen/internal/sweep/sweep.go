// Package sweep runs every mode at each value of one setting.
package sweep

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

// Axis is the setting that a study varies.
type Axis string

// The axes. Delay moves the delay between members along, unless a study pins it.
const (
	Skew         Axis = "skew"
	Clients      Axis = "clients"
	Delay        Axis = "delay"
	ReplicaDelay Axis = "replica-delay"
)

var usualValues = map[Axis][]float64{
	Skew:         {0, 0.6, 0.9, 0.99},
	Clients:      {1, 8, 32, 128},
	Delay:        {1, 2, 5, 10},
	ReplicaDelay: {1, 5, 10, 20},
}

// Label names the axis and its unit.
func (a Axis) Label() string {
	switch a {
	case Delay:
		return "one-way delay (ms)"
	case ReplicaDelay:
		return "delay between members (ms)"
	case Skew:
		return "Zipf skew"
	default:
		return string(a)
	}
}

// Parse returns the values in ascending order, or the usual ones if none is given.
func (a Axis) Parse(words []string) ([]float64, error) {
	if usualValues[a] == nil {
		return nil, fmt.Errorf("--vary %q is not one of skew, clients, delay, replica-delay", a)
	}
	if len(words) == 0 {
		return usualValues[a], nil
	}
	var values []float64
	for _, word := range words {
		word = strings.TrimSpace(word)
		v, err := strconv.ParseFloat(word, 64)
		if a == Delay || a == ReplicaDelay {
			var d time.Duration
			d, err = time.ParseDuration(word)
			v = measure.Millis(d).Float()
		} else if a == Clients && v != math.Trunc(v) {
			err = fmt.Errorf("%q is not a whole number", word)
		}
		if err != nil {
			return nil, fmt.Errorf("--values: %w", err)
		}
		values = append(values, v)
	}
	slices.Sort(values)
	return slices.Compact(values), nil
}

// Study is one question, and after [Run] its answer.
type Study struct {
	Title, Note string
	Flags       []string          // of the sweep that repeats this study alone
	Base        settings.Settings // not completed
	Axis        Axis
	Values      []float64
	PinReplicas bool
	Points      []Point
}

// Point is one run of a study.
type Point struct {
	Value  float64
	Result *experiment.Result
}

// Standard returns the studies that show where lending helps and where not.
// flags are those that gave base.
func Standard(base settings.Settings, flags []string) []*Study {
	const ms = measure.Millis(time.Millisecond)
	study := func(workload string, axis Axis, delay, replicaDelay measure.Millis, title, note string) *Study {
		s := base
		s.Name, s.Delay, s.ReplicaDelay = workload, delay, replicaDelay
		own := []string{"--vary", string(axis), "--workload", workload}
		if axis != Delay {
			own = append(own, "--delay", delay.String())
		}
		if axis != ReplicaDelay {
			own = append(own, "--replica-delay", replicaDelay.String())
		}
		// A value that the user gave for the axis holds in the other studies only.
		given := slices.DeleteFunc(slices.Clone(flags), func(f string) bool {
			return strings.HasPrefix(f, "--"+string(axis)+" ")
		})
		return &Study{
			Title: title, Note: note, Flags: append(own, given...),
			Base: s, Axis: axis, Values: usualValues[axis], PinReplicas: true,
		}
	}
	return []*Study{
		study("hotspot", ReplicaDelay, ms, 0, "One hot key, followers far away",
			"The leader is near the stores. Without lending, the hot lock is held through each replication round."),
		study("hotspot", Delay, 0, ms, "One hot key, leader far away",
			"The members are near each other and far from the stores. "+
				"Replication is a small part of the lock's time, so there is little to hide."),
		study("bank", Skew, ms, 20*ms, "Bank transfers, rising contention",
			"With no skew, transactions seldom wait for a lock, and lending has nothing to give."),
		study("hotspot", Clients, ms, 20*ms, "One hot key, more clients",
			"A single client waits for each outcome in any mode. Lending needs a queue of borrowers."),
	}
}

func (st *Study) settings(mode string, value float64, repeat int) (settings.Settings, error) {
	s := st.Base
	s.Mode, s.Seed = settings.Word(mode), s.Seed+uint64(repeat)
	// What describes the members is for the modes that have a group of them.
	if s.Reference() {
		s.Members, s.Retention, s.MaxDepth = 0, 0, 0
	} else if s.Mode == settings.Baseline {
		s.Members = 0
	}
	delay := measure.Millis(math.Round(value * float64(time.Millisecond)))
	switch st.Axis {
	case Skew:
		s.Skew = value
	case Clients:
		s.Clients = int(value)
	case ReplicaDelay:
		s.ReplicaDelay = delay
	case Delay:
		if s.Delay = delay; !st.PinReplicas {
			s.ReplicaDelay = delay
		}
	}
	err := s.Complete()
	if err == nil && st.Axis == Skew && !s.Draws() {
		err = fmt.Errorf("--vary skew would change nothing in --workload %s: use bank, ycsb or ranges", s.Name)
	}
	return s, err
}

// Modes returns those of optcommit's modes that can run with base.
func Modes(base settings.Settings) []string {
	return slices.DeleteFunc(slices.Clone(settings.Modes), func(mode string) bool {
		if mode == settings.Baseline {
			return base.Cluster != nil
		}
		return mode != "off" && !base.CanLend()
	})
}

// Runs returns the completed settings of each point's first run.
func Runs(studies []*Study, modes []string) (runs []settings.Settings, err error) {
	for _, st := range studies {
		for _, value := range st.Values {
			for _, mode := range modes {
				s, err := st.settings(mode, value, 0)
				if err != nil {
					return nil, err
				}
				runs = append(runs, s)
			}
		}
	}
	return runs, nil
}

// Run fills in the studies' points. It checks all settings before the first run,
// and stops at the first failure. The modes take turns, so that a slow spell of
// the machine falls on all of them.
func Run(
	ctx context.Context, studies []*Study, modes []string, repeats int, done func(n, total int, st *Study, p Point) error,
) error {
	if repeats < 1 || repeats > 1000 || len(modes) == 0 {
		return errors.New("a sweep needs at least one of --modes, and from 1 to 1000 --repeats")
	}
	type job struct {
		study    *Study
		value    float64
		settings settings.Settings
	}
	var jobs []job
	for _, st := range studies {
		for _, value := range st.Values {
			for repeat := range repeats {
				for _, mode := range modes {
					s, err := st.settings(mode, value, repeat)
					if err != nil {
						return err
					}
					jobs = append(jobs, job{st, value, s})
				}
			}
		}
	}
	for i, j := range jobs {
		runtime.GC() // the last run's garbage is not this one's cost
		result, err := experiment.Run(ctx, j.settings, experiment.Options{})
		if err != nil {
			return fmt.Errorf("mode %s at %s %g: %w", j.settings.Mode, j.study.Axis, j.value, err)
		}
		p := Point{j.value, result}
		j.study.Points = append(j.study.Points, p)
		if err := done(i+1, len(jobs), j.study, p); err != nil {
			return err
		}
	}
	return nil
}
