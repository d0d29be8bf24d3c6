package main

import (
	"regexp"
	"testing"
)

func TestReferenceProtocolsPassTheAudit(t *testing.T) {
	for _, mode := range []string{
		"2pc-direct", "3pc", "3pc --quorum", "selfcommit",
		"tunable-3pc --txn-timeout infinite", "tunable-3pc --log-level Optimistic",
		"tunable-3pc --log-level none --txn-timeout 1m",
		"2pc-direct --early-prepare", "selfcommit --early-prepare", "2pc-direct --replicas 3",
	} {
		t.Run(mode, func(t *testing.T) {
			for _, workload := range []string{"bank --skew 0.9", "hotspot --delay 200us"} {
				// The long timeout keeps a busy machine from looking like a partition.
				r := run(t, steady+"50 --clients 4 --election-timeout 30s --mode "+mode+" --workload "+workload)
				if r.Audited == 0 || r.LockHold.P50 == 0 || *r.Unknown != 0 {
					t.Errorf("%s: %+v", workload, r)
				}
			}
		})
	}
}

func TestPulsePassesTheAuditWithEqualReplicas(t *testing.T) {
	for flags, replicas := range map[string]int{
		"--workload bank --skew 0.9 --replicas 7 --topology Tree": 7,
		"--workload hotspot --delay 200us --weights 2,1,0":        3,
		"--workload bank --replicas 1":                            1,
	} {
		r := run(t, steady+"50 --clients 4 --election-timeout 30s --mode pulse "+flags)
		if r.Audited == 0 || r.Compared != replicas || *r.Unknown != 0 {
			t.Errorf("%s: %+v", flags, r)
		}
	}
}

func TestPulseKeepsItsHistoryThroughKillsAndPartitions(t *testing.T) {
	// Each transaction builds on the one before it, so the audit would miss none whose reply was lost.
	r := run(t, "--mode pulse --faults kill-leader,kill-initiator,kill-all,partition --workload hotspot --delay 1ms "+
		"--fault-interval 1s --duration 4s --timeout 1s --warmup 0 --clients 8")
	if r.Faults != 4 || r.Compared != 3 || r.Audited < r.Committed {
		t.Errorf("%+v", r)
	}
}

func TestDesignsOnTheMulticastPassTheAuditWithEqualReplicas(t *testing.T) {
	for flags, replicas := range map[string]int{
		"conflict-classes --workload bank --skew 0.9 --work 1ms --jitter 1ms": 3,
		"conflict-classes --workload hotspot --pessimistic --replicas 1":      1,
		"selfcommit --replicas 3 --workload bank --skew 0.9 --participants 2": 6,
		"selfcommit --replicas 3 --workload hotspot --delay 200us":            6,
	} {
		r := run(t, steady+"30 --clients 4 --election-timeout 1s --mode "+flags)
		if r.Audited == 0 || r.Compared != replicas || *r.Unknown != 0 {
			t.Errorf("%s: %+v", flags, r)
		}
	}
}

func TestCompareMeasuresEveryCell(t *testing.T) {
	out := start(t, "compare --modes 2pc,2pc-direct --clients 4 --duration 100ms --delay 500us").end(0).stdout.String()
	const aboveZero = `[\d.]*[1-9][\d.]* \| ?`
	for _, mode := range []string{"2pc", "2pc-direct"} {
		for _, cells := range []string{"(" + aboveZero + "){8}", "(" + aboveZero + `){2}yes \|`} {
			if !regexp.MustCompile("(?m)^\\| `" + mode + "` \\| " + cells + "$").MatchString(out) {
				t.Errorf("no row for %s matches %s in\n%s", mode, cells, out)
			}
		}
	}
}
