package experiment

import (
	"context"
	"math"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/faults"
)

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
