package experiment

import (
	"context"
	"math"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/faults"
)

// timeLeader runs the window, and notes the leader's processor time for each commit. The
// system tells that only of a process, and only of one that no fault has restarted.
func (r *run) timeLeader(ctx context.Context, window func(context.Context) error) error {
	if !r.Processes || r.Members == 0 || len(r.Faults) > 0 {
		return window(ctx)
	}
	leaders, err := r.system.Parties(ctx, faults.Leader)
	if err != nil {
		return err
	}
	before, err := r.system.ProcessorTimes(ctx)
	if err != nil {
		return err
	}
	if err := window(ctx); err != nil {
		return err
	}
	after, err := r.system.ProcessorTimes(ctx)
	if commits := r.recorder.Committed(); err == nil && len(leaders) == 1 && commits > 0 {
		used := after[leaders[0]] - before[leaders[0]]
		r.LeaderTime = math.Round(used.Seconds()*1e7/float64(commits)) / 10
	}
	return err
}

// measureIdle lets the system settle with no load, and then measures for as long
// again what each process costs.
func (r *run) measureIdle(ctx context.Context) error {
	if r.IdleTime == 0 {
		return nil
	}
	var used [2]map[string]time.Duration
	var at [2]time.Time
	for i := range used {
		err := faults.Sleep(ctx, time.Duration(r.IdleTime))
		if err == nil {
			used[i], err = r.system.ProcessorTimes(ctx)
		}
		if err != nil {
			return err
		}
		at[i] = time.Now()
	}
	r.IdleCores = map[string]float64{}
	for name := range used[1] {
		cores := (used[1][name] - used[0][name]).Seconds() / at[1].Sub(at[0]).Seconds()
		r.IdleCores[name] = math.Round(cores*1e4) / 1e4
	}
	return nil
}
