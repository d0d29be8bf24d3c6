package cli

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/loadgen/internal/proc"
)

func TestMain(m *testing.M) {
	if slices.Contains(os.Args, proc.JanitorCommand) { // a line that should be refused has started a run
		os.Exit(1)
	}
	m.Run()
}

func TestBadInputIsRefusedByName(t *testing.T) {
	for line, want := range map[string]string{
		"run --mode fast":                                   `--mode "fast"`,
		"run --workload tpcc":                               `--workload "tpcc"`,
		"run --clients 0":                                   "--clients",
		"run --skew NaN":                                    "--skew",
		"run --delay -1ms":                                  "--delay",
		"run --duration 5":                                  "missing unit",
		"run --min-commits -1":                              "--min-commits",
		"run --faults flood --duration 1s":                  `"flood"`,
		"run --faults KILL-DATABASE":                        "starts no database",
		"run --faults kill-member --mode 2pc":               "no follower",
		"run --faults all --duration 1s":                    "--fault-interval",
		"run --store postgres --mode chain":                 "cannot lend",
		"run --store mixed --workload hotspot --mode eager": "cannot lend",
		"run --certs somewhere":                             "--cluster",
		"run --idle-clients -1":                             "must not be negative",
		"run --idle-clients 4096":                           "at most 4090",
		"run --idle-clients 1 --mode 3pc":                   "need members",
		"run --save cli.go/below":                           "--save",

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

		"run --replicas 3":                      "--replicas needs one of",
		"run --mode pulse --replicas 63":        "from 1 to 62",
		"run --mode pulse --replicas -1":        "from 1 to 62",
		"run --mode pulse --early-prepare":      "takes no hints",
		"run --mode pulse --topology cube":      `--topology "cube"`,
		"run --mode pulse --weights 1,2":        "2 numbers for 3 replicas",
		"run --mode pulse --weights 0,0,0":      "not all 0",
		"run --mode pulse --faults lose-votes":  "--faults lose-votes does not apply",
		"run --mode 2pc-direct --topology ring": "need --mode pulse",

		"run --work 1ms":                                     "need --mode conflict-classes",
		"run --mode selfcommit --pessimistic":                "need --mode conflict-classes",
		"run --mode conflict-classes --work -1ms":            "--work must be",
		"run --mode conflict-classes --work 10s":             "--work must be",
		"run --mode conflict-classes --replicas 10":          "from 1 to 9 ",
		"run --mode selfcommit --replicas 30":                "from 1 to 9 ",
		"run --mode selfcommit --replicas 10":                "from 1 to 9 ",
		"run --mode selfcommit --replicas 3 --early-prepare": "takes no hints",
		"run --jitter -1ms":                                  "--jitter must be",

		"sweep --vary colour":                  `--vary "colour"`,
		"sweep --vary clients --values 1.5":    "whole number",
		"sweep --vary skew --values 0,-1":      "--skew",
		"sweep --vary skew --workload hotspot": "would change nothing",
		"sweep --vary delay --delay 1ms":       "leave out --delay",
		"sweep --svg plot.svg":                 "need --vary",
		"compare --modes chain,4pc":            `"4pc" is not one of`,
		"compare --delay 0":                    "--delay must be above zero",
		"check cli.go":                         "not a history",
		"check":                                "needs one path",
	} {
		var stdout, stderr strings.Builder
		if status := Main(strings.Fields(line), &stdout, &stderr); status != 1 || !strings.Contains(stderr.String(), want) ||
			stdout.Len() > 0 {
			t.Errorf("%s: want status 1 and %q, got %d and %q", line, want, status, &stderr)
		}
	}
}

func TestReportedFlagsHoldNoPassword(t *testing.T) {
	f := pflag.NewFlagSet("", pflag.ContinueOnError)
	bindSettings(f)
	const line = "--ordered --faults pause,loss --mysql mysql://u:secret@127.0.0.1/d --delay 1ms"
	if err := f.Parse(strings.Fields(line)); err != nil {
		t.Fatal(err)
	}
	if got, want := strings.Join(given(f), " "), "--ordered --faults pause,loss --mysql ... --delay 1ms"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
