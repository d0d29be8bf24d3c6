package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestReferenceProtocolsPassTheAudit(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{
		"2pc-direct", "3pc", "3pc --quorum", "selfcommit",
		"tunable-3pc --txn-timeout infinite", "tunable-3pc --log-level Optimistic", "tunable-3pc --log-level none --txn-timeout 1m",
	} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			for _, workload := range []string{"bank --skew 0.9", "hotspot --delay 200us"} {
				// The long timeout keeps a busy machine from looking like a partition.
				r := run(t, "--clients 4 --warmup 0 --duration 1500ms --election-timeout 30s --mode "+mode+" --workload "+workload)
				if r.Audited == 0 || r.LockHold.P50 == 0 || *r.Unknown != 0 {
					t.Errorf("%s: %+v", workload, r)
				}
			}
		})
	}
}

func TestWhatDoesNotApplyToAModeIsRefused(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"run --mode 3pc --workload null":             "--workload null",
		"run --mode 3pc --store postgres":            "--store postgres does not apply",
		"run --mode 3pc --members 3":                 "has no members",
		"run --mode 3pc --participants 63":           "at most 62",
		"run --mode selfcommit --faults kill-leader": "--faults kill-leader does not apply",
		"run --mode 2pc-direct --faults lose-votes":  "--faults lose-votes does not apply",
		"run --quorum":                             "--quorum needs --mode 3pc",
		"run --mode 3pc --log-level none":          "need --mode tunable-3pc",
		"run --mode tunable-3pc --log-level debug": `--log-level "debug"`,
		"run --mode tunable-3pc --txn-timeout 0":   "want infinite",
		"compare --modes chain,4pc":                `"4pc" is not one of`,
		"compare --delay 0":                        "--delay must be above zero",
	} {
		if got := start(t, line).end(1).stderr.String(); !strings.Contains(got, want) {
			t.Errorf("%s: no %q in %q", line, want, got)
		}
	}
}

func TestCompareMeasuresEveryCell(t *testing.T) {
	t.Parallel()
	out := start(t, "compare --modes 2pc,2pc-direct --clients 4 --duration 3s --delay 500us").end(0).stdout.String()
	const aboveZero = `[\d.]*[1-9][\d.]* \| ?`
	for _, mode := range []string{"2pc", "2pc-direct"} {
		for _, cells := range []string{"(" + aboveZero + "){8}", "(" + aboveZero + `){2}yes \|`} {
			if !regexp.MustCompile("(?m)^\\| `" + mode + "` \\| " + cells + "$").MatchString(out) {
				t.Errorf("no row for %s matches %s in\n%s", mode, cells, out)
			}
		}
	}
}
