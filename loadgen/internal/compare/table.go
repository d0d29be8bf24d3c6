package compare

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

// Markdown writes the report: a table for speed, and one for faults.
func Markdown(w io.Writer, o Options, rows []*Row) error {
	var b strings.Builder
	line := func(cells ...string) { fmt.Fprintf(&b, "| %s |\n", strings.Join(cells, " | ")) }
	head := func(cells ...string) {
		line(cells...)
		b.WriteString("|---" + strings.Repeat("|--:", len(cells)-1) + "|\n")
	}
	tenths := func(x float64) string { return fmt.Sprintf("%.1f", x) }

	fmt.Fprintf(&b, "%d clients for %v a run. One-way delay %v, and %v between members.\n\n",
		o.Clients, o.Duration, o.Delay, o.ReplicaDelay)
	head("Mode", "`hotspot` commits/s", "Hot lock held, ms", "Packets", "Syncs",
		"`bank` commits/s", "Latency, ms", "Packets", "Syncs")
	for _, r := range rows {
		hot, bank := r.Hotspot, r.Bank
		held := tenths(hot.LockHold.P50.Float())
		if r.Replicas > 0 && r.Mode != settings.SelfCommit {
			held = "no locks"
		}
		line("`"+r.Name()+"`",
			fmt.Sprintf("%.0f", hot.TPS), held,
			tenths(hot.PacketsPerCommit), tenths(hot.SyncsPerCommit),
			fmt.Sprintf("%.0f", bank.TPS), tenths(bank.Latency.P50.Float()),
			tenths(bank.PacketsPerCommit), tenths(bank.SyncsPerCommit))
	}

	fmt.Fprintf(&b, "\nEach fault lasts %v.\n\n", outage)
	head("Mode", "Pause after the coordinator dies, s", "After an initiator dies, s", "Atomic under partitions")
	for _, r := range rows {
		atomic := "yes"
		if split(r.Partitions) {
			atomic = fmt.Sprintf("**no** (violations: %d)", r.Partitions.Violations)
		}
		line("`"+r.Name()+"`", r.pause(r.coordinator().Kind), r.pause(faults.KillInitiator), atomic)
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (r *Row) pause(k faults.Kind) string {
	text := seconds(r.Kills.FaultsByKind[k].WorstPause)
	if split(r.Kills) {
		text += ", **not atomic**"
	}
	return text
}

func seconds(m measure.Millis) string { return fmt.Sprintf("%.2f", time.Duration(m).Seconds()) }
