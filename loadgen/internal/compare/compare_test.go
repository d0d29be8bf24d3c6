package compare

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

func TestHintsReachEveryRunOfTheModesThatTakeThem(t *testing.T) {
	table, err := rows(nil, true)
	if err != nil || len(table) != 7 {
		t.Fatalf("%d rows, error %v", len(table), err)
	}
	for _, r := range table {
		if s := r.kills().settings; s.Complete() != nil || !s.EarlyPrepare || r.Name() != r.Mode+" --early-prepare" {
			t.Errorf("%s runs with %+v", r.Name(), s)
		}
	}
	_, err = Run(t.Context(), Options{Modes: []string{"3pc"}, EarlyPrepare: true, Clients: 1, Duration: 1}, nil)
	if err == nil || !strings.Contains(err.Error(), "--mode 3pc takes no hints") {
		t.Errorf("got %v", err)
	}
}

func TestEveryReplicatedDesignHasARow(t *testing.T) {
	table, err := rows(nil, false)
	for _, mode := range []string{"selfcommit", "conflict-classes", "pulse"} {
		if !slices.ContainsFunc(table, func(r *Row) bool { return r.Name() == mode+" --replicas 3" }) {
			t.Errorf("%s has none; error %v", mode, err)
		}
	}
}

func TestEachCellComesFromItsOwnRun(t *testing.T) {
	table, err := rows([]string{"chain", " 3PC "}, false)
	if err != nil {
		t.Fatal(err)
	}
	ms := func(n time.Duration) measure.Millis { return measure.Millis(n * time.Millisecond) }
	for _, r := range table {
		r.Hotspot = &experiment.Result{TPS: 1, LockHold: measure.Spread{P50: ms(2)}, PacketsPerCommit: 3, SyncsPerCommit: 4}
		r.Bank = &experiment.Result{TPS: 5, Latency: measure.Spread{P50: ms(6)}, PacketsPerCommit: 7, SyncsPerCommit: 8}
		r.Kills = &experiment.Result{FaultsByKind: map[faults.Kind]faults.Summary{faults.KillLeader: {WorstPause: ms(100)},
			faults.KillInitiator: {WorstPause: ms(200)}}}
		r.Partitions = new(experiment.Result)
	}
	broken := []checker.Violation{{Kind: checker.LostCommit}}
	table[0].Partitions = &experiment.Result{Violations: 9, FirstViolations: broken}
	table[2].Kills.FirstViolations = broken

	var out strings.Builder
	if err := Markdown(&out, Options{}, table); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"| `chain` | 1 | 2.0 | 3.0 | 4.0 | 5 | 6.0 | 7.0 | 8.0 |\n",
		"| `chain` | 0.10 | 0.20 | **no** (violations: 9) |\n",
		"| `3pc` | 0.20 | 0.20 | yes |\n",
		"| `3pc --quorum` | 0.20, **not atomic** |",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in\n%s", want, &out)
		}
	}
}
