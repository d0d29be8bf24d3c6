// Package compare puts every mode through the same four runs, and tabulates what
// they measured: two for speed, one that kills coordinators and initiators, and
// one with partitions.
package compare

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/tunable"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

const (
	// outage is the length of each fault: well over what it takes to suspect a
	// site and then reach the finite transaction timeout.
	outage        = 2 * time.Second
	finiteTimeout = measure.Millis(time.Second)
)

// Options shape the runs for speed. EarlyPrepare holds for all runs.
type Options struct {
	Modes               []string // if empty, all that can run with EarlyPrepare
	EarlyPrepare        bool
	Clients             int
	Duration            measure.Millis
	Delay, ReplicaDelay measure.Millis
}

// Row is one mode's runs.
type Row struct {
	Mode string
	settings.Variant
	EarlyPrepare                     bool
	Hotspot, Bank, Kills, Partitions *experiment.Result
}

// Name returns the row's flags for "loadgen run --mode".
func (r *Row) Name() string {
	s := r.settings()
	return s.ModeFlags()
}

func (r *Row) settings() settings.Settings {
	s := settings.Default()
	s.Mode, s.Variant, s.EarlyPrepare = r.Mode, r.Variant, r.EarlyPrepare
	return s
}

func (r *Row) reference() bool { return slices.Contains(settings.ReferenceModes, r.Mode) }

// coordinator returns the fault that kills whoever coordinates the row's commits, or orders them.
func (r *Row) coordinator() faults.Fault {
	if s := r.settings(); r.reference() && !s.OnReplicas() {
		return faults.Fault{Kind: faults.KillInitiator, Role: faults.Initiator}
	}
	return faults.Fault{Kind: faults.KillLeader, Role: faults.Leader}
}

// rows has tunable-3pc at its two extremes.
func rows(modes []string, earlyPrepare bool) ([]*Row, error) {
	all := settings.AllModes
	if len(modes) == 0 {
		modes = slices.DeleteFunc(slices.Clone(all), func(m string) bool { return earlyPrepare && !settings.TakesHints(m) })
	}
	var rows []*Row
	for _, mode := range modes {
		variants := []settings.Variant{{}}
		switch mode = settings.Word(mode); {
		case !slices.Contains(all, mode):
			return nil, fmt.Errorf("--modes: %q is not one of %s", mode, strings.Join(all, ", "))
		case mode == settings.ThreePhase:
			variants = append(variants, settings.Variant{Quorum: true})
		case mode == settings.Tunable:
			variants = []settings.Variant{{LogLevel: tunable.Full}, {LogLevel: tunable.NoLog, TxnTimeout: finiteTimeout}}
		case mode == settings.SelfCommit && !earlyPrepare:
			variants = append(variants, settings.Variant{Replicas: 3})
		case mode == settings.ConflictClasses || mode == settings.Pulse:
			variants = []settings.Variant{{Replicas: 3}}
		}
		for _, v := range variants {
			rows = append(rows, &Row{Mode: mode, Variant: v, EarlyPrepare: earlyPrepare})
		}
	}
	return rows, nil
}

// job is one run.
type job struct {
	name     string
	row      *Row
	settings settings.Settings
	schedule []faults.Fault
	result   **experiment.Result
}

func (r *Row) job(name string, result **experiment.Result) job {
	s := r.settings()
	s.Warmup = measure.Millis(300 * time.Millisecond)
	return job{name: name, row: r, settings: s, result: result}
}

func (r *Row) speed(workload string, result **experiment.Result, o Options) job {
	j := r.job(workload, result)
	s := &j.settings
	s.Name, s.Clients, s.Duration, s.Delay, s.ReplicaDelay = workload, o.Clients, o.Duration, o.Delay, o.ReplicaDelay
	s.MinCommits = faults.LeastCommits // however long the delays
	return j
}

// faulty strikes two victims in turn, each once the system has recovered.
func (r *Row) faulty(name string, result **experiment.Result, first, second faults.Fault) job {
	j := r.job(name, result)
	first.At, first.Lasts = outage/8, outage
	second.At, second.Lasts, second.Pick = first.At+outage, outage, 1
	j.schedule = []faults.Fault{first, second}
	s := &j.settings
	s.Faults, s.Duration = []faults.Kind{first.Kind, second.Kind}, measure.Millis(2*outage)
	if r.Mode == settings.SelfCommit && r.Replicas > 0 {
		s.Participants = 2 // nine replicas, each linked to all, would starve the runs beside this one
	}
	return j
}

func (j *job) load(clients int, delay time.Duration) {
	j.settings.Clients, j.settings.Delay, j.settings.ReplicaDelay = clients, measure.Millis(delay), measure.Millis(delay)
}

func (r *Row) kills() job {
	initiator := faults.Fault{Kind: faults.KillInitiator, Role: faults.Initiator}
	j := r.faulty("kills", &r.Kills, r.coordinator(), initiator)
	// With so few accounts, all clients soon queue behind any lock that is stuck.
	j.settings.Keys = 40
	j.load(16, 5*time.Millisecond)
	return j
}

func (r *Row) partitions() job {
	cut := network.Filter{In: true, Out: true, Loss: 1}
	j := r.faulty("partitions", &r.Partitions,
		faults.Fault{Kind: faults.Partition, Role: faults.Participant, Filter: cut},
		faults.Fault{Kind: faults.Partition, Role: faults.Leader, Filter: cut})
	// Many slow transactions, so that the cut finds some in every phase. They start
	// evenly, or shared syncs would keep them all in step.
	j.load(64, 25*time.Millisecond)
	j.settings.Rate, j.settings.Warmup = 150, measure.Millis(time.Second)
	return j
}

// SpeedRuns returns the completed settings of one run for speed in each row.
func SpeedRuns(o Options) (runs []settings.Settings, err error) {
	table, err := rows(o.Modes, o.EarlyPrepare)
	if err != nil {
		return nil, err
	}
	for _, r := range table {
		s := r.speed("bank", nil, o).settings
		if err := s.Complete(); err != nil {
			return nil, err
		}
		runs = append(runs, s)
	}
	return runs, nil
}

// Run makes all runs, and calls progress, one call at a time, after each. It
// fails on the first violation, unless that is a reference protocol's under faults.
func Run(ctx context.Context, o Options, progress func(done, total int, what string)) (_ []*Row, err error) {
	table, err := rows(o.Modes, o.EarlyPrepare)
	if err != nil {
		return nil, err
	}
	// Runs with faults mostly wait, so a few can share the machine.
	phases := []struct {
		atOnce int
		jobs   []job
	}{{atOnce: 1}, {atOnce: 2}, {atOnce: 4}}
	total := 0
	for _, r := range table {
		for i, jobs := range [][]job{
			{r.speed("hotspot", &r.Hotspot, o), r.speed("bank", &r.Bank, o)}, {r.kills()}, {r.partitions()},
		} {
			for _, j := range jobs {
				if err := j.settings.Complete(); err != nil {
					return nil, err
				}
				phases[i].jobs, total = append(phases[i].jobs, j), total+1
			}
		}
	}
	scratch, remove, err := proc.Scratch()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, remove()) }()

	var mu sync.Mutex
	done := 0
	for _, phase := range phases {
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(phase.atOnce)
		for i, j := range phase.jobs {
			group.Go(func() error {
				if err := j.run(ctx, filepath.Join(scratch, strconv.Itoa(i))); err != nil {
					return fmt.Errorf("%s, %s: %w", j.row.Name(), j.name, err)
				}
				mu.Lock()
				defer mu.Unlock()
				done++
				progress(done, total, j.row.Name()+", "+j.name)
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
	}
	return table, nil
}

// run is given a place for evidence that nobody will want.
func (j job) run(ctx context.Context, discard string) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	o := experiment.Options{Schedule: j.schedule}
	mayBreak := j.row.reference() && j.schedule != nil
	if mayBreak {
		o.Save = discard
	}
	result, err := experiment.Run(ctx, j.settings, o)
	*j.result = result
	if mayBreak && result != nil && split(result) {
		return nil
	}
	return err
}

// split reports whether the audit found the stores to disagree with each other or
// with what clients were told.
func split(r *experiment.Result) bool {
	return slices.ContainsFunc(r.FirstViolations, func(v checker.Violation) bool {
		return slices.Contains([]checker.Kind{
			checker.LostCommit, checker.AbortedRead, checker.AbortedStored, checker.NotAtomic, checker.MembersDiffer,
		}, v.Kind)
	})
}
