// Package experiment takes one run through its stages: set-up, warm-up, the
// measured window with its faults, and the audit.
package experiment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/pprof"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/rig"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

const heapSamples = 20

// ErrUntidy is in the error of a run that may have left something behind.
var ErrUntidy = errors.New("the run could not clean up")

// Options are the choices that a [Result] does not record.
type Options struct {
	// Start starts the system. It is rig.Start if nil.
	Start func(context.Context, rig.Env) (rig.System, error)
	// Schedule, if set, replaces the seeded one. The settings must name its kinds.
	Schedule []faults.Fault
	// Progress is called a few times a second during the measured window.
	Progress func(elapsed time.Duration, committed int64)
	// Save is a directory for the history and the logs. If it is empty, they
	// are saved only after a failure, in a new temporary directory.
	Save string
	// Profiles of this process: over the measured window, and at its end.
	CPUProfile, HeapProfile io.Writer
}

type run struct {
	Options
	Result
	system   rig.System
	recorder *traffic.Recorder
	meter    *measure.Meter
	reading  measure.Reading
	history  checker.History
	found    []checker.Violation
	asked    int // how much of the history has been asked about
}

// Run runs an experiment with completed settings. If the run got under way and
// then failed, it returns both a result and an error.
func Run(parent context.Context, s settings.Settings, o Options) (_ *Result, err error) {
	if o.Save != "" { // now, and not after a long run
		if err := os.MkdirAll(o.Save, 0o750); err != nil {
			return nil, fmt.Errorf("--save: %w", err)
		}
	}
	dir, remove, err := proc.Scratch()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, remove()) }()

	ctx, fail := context.WithCancelCause(parent)
	defer fail(nil)
	r := &run{
		Options: o, Result: Result{Version: resultVersion, Settings: s},
		recorder: traffic.NewRecorder(s.Clients), meter: new(measure.Meter),
	}
	if o.Start == nil {
		o.Start = rig.Start
	}
	r.system, err = o.Start(ctx, rig.Env{Settings: s, Dir: dir, Sink: r.recorder, Meter: r.meter, Fail: fail})
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	if err = r.drive(ctx); err == nil {
		err = r.collect(ctx)
	}
	r.history.Unfinished = err != nil
	err = cmp.Or(context.Cause(ctx), err)
	untidy := r.leave(parent, err != nil)
	if parent.Err() != nil {
		return nil, cmp.Or(untidy, context.Cause(parent))
	}
	err = errors.Join(err, untidy)

	var tally traffic.Tally
	tally, r.history.Txns = r.recorder.Finish()
	r.history.Answers = r.recorder.AllSaid()
	r.count(tally, r.reading)
	if !r.history.Unfinished {
		err = errors.Join(err, r.judge())
	}
	if err != nil || o.Save != "" {
		err = errors.Join(err, r.save(dir))
	}
	if err != nil {
		r.Failure = err.Error()
		if o.Save == "" && r.Saved != "" {
			err = fmt.Errorf("%w\nthe history and logs are in %s", err, r.Saved)
		}
	}
	result := r.Result // a copy, which does not keep the history alive
	return &result, err
}

// leave closes the system. A run that ends early first lets its transactions
// finish in the user's cluster or databases, as nobody could do that afterwards.
func (r *run) leave(parent context.Context, early bool) (err error) {
	if early && (r.Cluster != nil || r.PostgresURLs != nil || r.MySQLURLs != nil) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(parent), 2*r.Patience())
		defer cancel()
		err = errors.Join(r.system.Drain(ctx), r.awaitQuiet(ctx))
		for _, left := range r.inDoubt() {
			err = errors.Join(err, errors.New(left.Detail))
		}
	}
	if err = errors.Join(err, r.system.Close(early && parent.Err() == nil)); err != nil {
		return fmt.Errorf("%w: %w", ErrUntidy, err)
	}
	return nil
}

func (r *run) drive(ctx context.Context) error {
	if err := r.measureIdle(ctx); err != nil {
		return err
	}
	if err := r.system.Drive(ctx); err != nil {
		return err
	}
	if err := faults.Sleep(ctx, time.Duration(r.Warmup)); err != nil {
		return err
	}
	firstTerm, err := r.system.Term(ctx)
	if err != nil {
		return err
	}
	if err := r.timeLeader(ctx, r.window); err != nil {
		return err
	}
	lastTerm, err := r.system.Term(ctx)
	if err != nil {
		return err
	}
	if r.Elections = lastTerm - firstTerm; r.Elections > 0 {
		r.LeaderTime = 0 // it is that of a member which led for only part of the window
	}
	if r.HeapProfile != nil {
		runtime.GC()
		if err := pprof.WriteHeapProfile(r.HeapProfile); err != nil {
			return err
		}
	}
	return r.system.Drain(ctx)
}

func (r *run) window(ctx context.Context) error {
	if r.CPUProfile != nil {
		if err := pprof.StartCPUProfile(r.CPUProfile); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	length := time.Duration(r.Duration)
	schedule := faults.Schedule(r.Faults, r.Seed, length, time.Duration(r.FaultInterval))
	if r.Schedule != nil {
		schedule = r.Schedule
	}
	r.meter.Take()
	origin := r.recorder.Measure()

	var watchers sync.WaitGroup
	defer watchers.Wait()
	open, shut := context.WithCancel(ctx)
	defer shut()
	watchers.Go(func() { r.watch(open, origin, length) })
	if schedule != nil {
		watchers.Go(func() {
			// Outcomes are kept for minutes only, so a long run asks as it goes.
			for faults.Sleep(open, time.Second) == nil {
				r.ask(ctx)
			}
		})
	}
	events, err := faults.Inject(ctx, r.system, schedule, r.recorder, origin, origin+length, r.Patience())
	if err == nil {
		err = r.awaitMinCommits(ctx)
	}
	end := measure.Now()
	r.recorder.End(end)
	r.reading = r.meter.Take()
	r.Measured, r.MaxStall = measure.Millis(end-origin), measure.Millis(r.recorder.Stall(origin, end))
	r.FaultLog, r.FaultCount, r.FaultsByKind = events, len(events), faults.Summarise(events)
	return err
}

// awaitMinCommits keeps the window open for as long as commits keep coming.
func (r *run) awaitMinCommits(ctx context.Context) error {
	for seen, at := int64(-1), time.Now(); ; {
		switch n := r.recorder.Committed(); {
		case n >= r.MinCommits:
			return nil
		case n > seen:
			seen, at = n, time.Now()
		case time.Since(at) > r.Patience():
			return fmt.Errorf("--min-commits: after %d, nothing committed for %v", n, r.Patience())
		}
		if err := faults.Sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
}

// watch samples the heap and shows progress until ctx ends.
func (r *run) watch(ctx context.Context, origin, length time.Duration) {
	var heap []HeapSample // the window's length is not known until it shuts
	for open := true; open; {
		open = faults.Sleep(ctx, 200*time.Millisecond) == nil
		elapsed := measure.Now() - origin
		heap = append(heap, HeapSample{measure.Millis(elapsed), r.system.LiveHeap()})
		if r.Progress != nil {
			r.Progress(min(elapsed, length), r.recorder.Committed())
		}
	}
	r.Heap = thin(heap)
}

// thin keeps evenly spaced samples, which end with the last.
func thin(all []HeapSample) []HeapSample {
	kept := make([]HeapSample, min(len(all), heapSamples))
	for i := range kept {
		kept[i] = all[(i+1)*len(all)/len(kept)-1]
	}
	return kept
}
