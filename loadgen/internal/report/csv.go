package report

import (
	"encoding/csv"
	"fmt"
	"io"

	"github.com/optcommit/optcommit/loadgen/internal/sweep"
)

// CSV writes one row for each run.
func CSV(w io.Writer, studies []*sweep.Study) error {
	var rows [][]string
	for _, st := range studies {
		for _, p := range st.Points {
			var header, row []string
			col := func(name string, value any) { header, row = append(header, name), append(row, fmt.Sprint(value)) }
			r := p.Result
			col("version", r.Version)
			col("study", st.Title)
			col("vary", st.Axis)
			col("mode", r.Mode)
			col("workload", r.Name)
			col("store", r.Store)
			col("members", r.Members)
			col("clients", r.Clients)
			col("rate", r.Rate)
			col("skew", r.Skew)
			col("delay_ms", r.Delay.Float())
			col("replica_delay_ms", r.ReplicaDelay.Float())
			col("duration_ms", r.Duration.Float())
			col("seed", r.Seed)
			col("measured_ms", r.Measured.Float())
			col("committed", r.Committed)
			col("aborted", r.Aborted)
			col("cascaded", r.Cascaded)
			col("unknown", r.Unknown)
			col("tps", r.TPS)
			col("latency_p50_ms", r.Latency.P50.Float())
			col("latency_p99_ms", r.Latency.P99.Float())
			col("lock_hold_p50_ms", r.LockHold.P50.Float())
			col("lock_hold_p99_ms", r.LockHold.P99.Float())
			col("max_stall_ms", r.MaxStall.Float())
			col("early_prepare", r.EarlyPrepare)
			if rows == nil {
				rows = append(rows, header)
			}
			rows = append(rows, row)
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}
