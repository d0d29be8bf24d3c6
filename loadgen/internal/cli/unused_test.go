package cli

import (
	"io"
	"regexp"
	"strings"
	"testing"
)

func TestFlagsThatChangeNoRunGetAWarning(t *testing.T) {
	warning := regexp.MustCompile(`--(\S+) has no effect`)
	for line, want := range map[string]string{
		"run --workload hotspot --skew 1 --size 2":                        "size skew",
		"run --mode 3pc --replica-delay 5ms --tokens":                     "replica-delay tokens",
		"run --mode 2pc-direct --replicas 3 --replica-delay 5ms":          "replica-delay",
		"run --mode 2pc --replica-delay 5ms --max-depth 2":                "max-depth replica-delay",
		"run --tokens --delay 1ms":                                        "tokens",
		"run --tokens --max-depth 2 --replica-delay 5ms --ordered":        "",
		"run --mode pulse --participants 5 --ordered --replica-delay 5ms": "ordered participants",
		"run --mode pulse --replicas 1 --replica-delay 5ms":               "replica-delay",
		"run --mode selfcommit --replicas 3 --participants 2":             "",
		"run --mode conflict-classes --no-reorder":                        "no-reorder",
		"run --mode conflict-classes --no-reorder --work 1ms":             "",
		"sweep --writes 1 --keys 100 --skew 1":                            "skew writes",
		"sweep --vary replica-delay --modes 2pc,3pc":                      "replica-delay",
		"sweep --vary replica-delay --modes chain,3pc --max-depth 2":      "",
		"sweep --vary clients --modes 3pc --members 5 --retention 1m":     "members retention",
		"sweep --vary clients --modes 2pc --members 5":                    "members",
		"compare --modes 2pc-direct,3pc --replica-delay 5ms":              "replica-delay",
		"compare --modes 2pc-direct,selfcommit --replica-delay 5ms":       "",
	} {
		var stderr strings.Builder
		root, args := rootCommand(), strings.Fields(line)
		switch args[0] { // each fails after its warnings and before a run; TestMain does that for compare
		case "run":
			args = append(args, "--cpuprofile", "unused.go/below")
		case "sweep":
			args = append(args, "--repeats", "0")
		}
		root.SetArgs(args)
		root.SetOut(io.Discard)
		root.SetErr(&stderr)
		err := root.ExecuteContext(t.Context())
		var got []string
		for _, match := range warning.FindAllStringSubmatch(stderr.String(), -1) {
			got = append(got, match[1])
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: want warnings for %q, got %q and %v", line, want, &stderr, err)
		}
	}
}
