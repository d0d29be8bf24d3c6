package cli

import (
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

// warnUnused names the flags that were given and change none of the runs, lest a result
// be put down to them. They are no error, so that one line can serve every workload and mode.
func warnUnused(w io.Writer, given func(flag string) bool, runs ...settings.Settings) {
	if len(runs) == 0 {
		return
	}
	reasons := map[string][]string{}
	for _, s := range runs {
		for flag, why := range unused(s) {
			reasons[flag] = append(reasons[flag], why)
		}
	}
	for _, flag := range slices.Sorted(maps.Keys(reasons)) {
		if why := reasons[flag]; given(flag) && len(why) == len(runs) {
			fmt.Fprintf(w, "loadgen: --%s has no effect %s\n", flag, why[0])
		}
	}
}

// unused returns the flags that cannot change a run, each with the reason. s is completed.
func unused(s settings.Settings) map[string]string {
	reasons := map[string]string{}
	add := func(applies bool, why string, flags ...string) {
		for _, flag := range flags {
			if applies && reasons[flag] == "" {
				reasons[flag] = why
			}
		}
	}
	onWorkload, inMode := "on "+s.Name, "in mode "+s.Mode
	add(!s.Draws(), onWorkload, "skew", "keys", "ordered")
	add(s.Name != "ycsb" && s.Name != "ranges", onWorkload, "size")
	add(s.Name != "ycsb", onWorkload, "writes")
	add(s.Name == "null", onWorkload, "max-depth")
	add(len(s.Faults) == 0, "without --faults", "fault-interval")

	add(s.Reference(), inMode+", which has no members", "members", "retention", "tokens")
	add(s.Mode == settings.Baseline, inMode+", which has one member", "members")
	add(s.Members == 1, "with one member", "replica-delay")
	add(s.Reference() && !s.OnReplicas(), inMode+", where every link has --delay", "replica-delay")
	add(s.OnReplicas() && s.StoreCount() == 1, "with one replica", "replica-delay")
	add(s.Reference() || s.Mode == "off" || s.Mode == settings.Baseline, inMode+", which lends no locks", "max-depth")
	add(s.Delay > 0 || s.Processes, "with --delay or several processes, where calls always carry tokens", "tokens")

	add(s.Replicas > 0 && s.Mode != settings.SelfCommit, "where every replica holds all the data", "participants")
	add(s.OnReplicas(), "where a transaction is sent whole", "ordered")
	add(s.Work == 0, "without --work", "no-reorder")
	add(s.Pessimistic, "with --pessimistic", "no-reorder")
	return reasons
}
