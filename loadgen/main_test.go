package main

import (
	"bytes"
	"encoding/csv"
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestDemoPassesAndLeavesNothing(t *testing.T) {
	out := start(t, "demo").end(0).stdout.String()
	for _, want := range []string{"killed the leader", "commits per second", "lock hold time", "pause",
		"The audit passed"} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
}

func TestInterruptedDemoLeavesNothing(t *testing.T) {
	for signal, status := range map[syscall.Signal]int{syscall.SIGINT: 130, syscall.SIGKILL: -1} {
		p := start(t, "demo")
		p.signalWhen(signal, func() bool {
			serving, _ := filepath.Glob(filepath.Join(p.tmp, "*", "store3.sock"))
			return serving != nil
		}).end(status)
	}
}

func TestEveryModeAndWorkloadPassesItsAudit(t *testing.T) {
	for _, flags := range []string{
		"--mode off --workload bank --skew 0.99",
		"--mode hold --workload ycsb --skew 0.9 --participants 4 --size 4",
		"--mode eager --workload bank --keys 20 --delay 1ms",
		"--mode chain --workload null --rate 500",
		"--early-prepare --mode eager --workload bank --keys 20 --delay 1ms",
		"--early-prepare --mode chain --workload ycsb --skew 0.9 --size 4",
		"--early-prepare --mode chain --workload null --tokens",
		"--early-prepare --mode eager --workload ranges --keys 100 --delay 1ms",
		"--store sqlite --early-prepare --mode eager --workload hotspot --tokens",
	} {
		t.Run(flags, func(t *testing.T) {
			r := run(t, steady+"200 --clients 8 "+flags)
			if stores := !strings.Contains(flags, "null"); r.Committed < 200 || stores != (r.Audited > 0) ||
				stores != (r.LockHold.P50 > 0) {
				t.Errorf("%+v", r)
			}
		})
	}
}

func TestEveryHopIsDelayed(t *testing.T) {
	// Two calls out and back, then commit request, prepare, vote and outcome.
	r := run(t, steady+"40 --mode 2pc --workload null --delay 5ms --clients 8")
	if r.Members != 1 || r.Latency.P50 < 8*5*0.99 {
		t.Errorf("%+v", r)
	}
}

func TestHintsShortenTheHoldOnTheHotKey(t *testing.T) {
	// Without hints the lock is held for five delays, and with them for two.
	const flags = "10 --workload hotspot --delay 40ms --replica-delay 0 --clients 2 --election-timeout 2s"
	if r := run(t, steady+flags+" --early-prepare"); r.LockHold.P50 >= 5*40 {
		t.Errorf("%+v", r)
	}
}

func TestHistoryWithHintsSurvivesKilledCallersAndCallees(t *testing.T) {
	r := run(t, "--early-prepare --faults kill-initiator,kill-participant --workload hotspot --delay 2ms "+
		"--fault-interval 1s --duration 2s --timeout 1s --warmup 0 --clients 8")
	if r.Faults != 2 || r.Audited < r.Committed {
		t.Errorf("%+v", r)
	}
}

func TestEveryKindOfFaultIsSurvived(t *testing.T) {
	r := run(t, "--faults all --fault-interval 1s --duration 10s --timeout 1s --warmup 0 --clients 8 --skew 0.9")
	if r.Faults != 10 || len(r.FaultsByKind) != 10 || r.Answers < r.Committed {
		t.Errorf("%+v", r)
	}
}

func TestIdleClientsAreConnectedAndMeasured(t *testing.T) {
	r := run(t, steady+"20 --workload null --clients 4 --idle-clients 3 --idle-time 500ms")
	if r.LeaderTime <= 0 && r.Elections == 0 {
		t.Errorf("the leader's commits cost nothing: %+v", r)
	}
	for _, name := range []string{"member1", "member2", "member3", "idle-clients"} {
		if r.IdleCores[name] <= 0 {
			t.Errorf("%s has no cost among %v", name, r.IdleCores)
		}
	}
}

func TestReportedCommitsSurviveKillingEveryProcessAtOnce(t *testing.T) {
	// Each transaction builds on the one before it, so the audit would miss none.
	r := run(t,
		"--faults kill-all --workload hotspot --fault-interval 1s --duration 2s --timeout 1s --warmup 0 --clients 8")
	if r.Faults != 2 || r.Elections == 0 || r.Audited < r.Committed {
		t.Errorf("%+v", r)
	}
}

func TestSweepWritesCSVAndPicturesThatStandAlone(t *testing.T) {
	out := filepath.Join(t.TempDir(), "new", "report")
	start(t, "sweep --vary clients --values 8,16 --modes 2pc --repeats 1 "+steady+"20 --ordered", "--out", out, "--svg",
		out+".svg").end(0)
	read := func(extension string) []byte {
		text, err := os.ReadFile(out + extension)
		check(t, err)
		return text
	}
	rows, err := csv.NewReader(bytes.NewReader(read(".csv"))).ReadAll()
	if err != nil || len(rows) != 3 || rows[2][slices.Index(rows[0], "clients")] != "16" {
		t.Errorf("%v in %q", err, rows)
	}
	page := read(".html")
	if bytes.Count(page, []byte("</figcaption><svg")) != 4 || bytes.Contains(page, []byte("src=")) ||
		bytes.Contains(page, []byte("href=")) {
		t.Errorf("want four inline plots in:\n%s", page)
	}
	if !bytes.Contains(page, []byte(" --ordered")) {
		t.Errorf("want the flags in:\n%s", page)
	}
	var picture struct {
		Text []string `xml:"g>text"`
	}
	if err := xml.Unmarshal(read(".svg"), &picture); err != nil || !slices.Contains(picture.Text, "2pc") {
		t.Errorf("want a legend among %q: %v", picture.Text, err)
	}
}

func TestSavedRunCanBeCheckedAgain(t *testing.T) {
	dir := t.TempDir()
	p := start(t, "run --mode 2pc --workload hotspot --skew 0.9 --clients 4 "+steady+"20 --save", dir).end(0)
	if got := p.stderr.String(); !strings.Contains(got, "--skew has no effect on hotspot") {
		t.Errorf("no warning in %q", got)
	}
	start(t, "check", dir).end(0)

	path := filepath.Join(dir, "history.jsonl")
	text, err := os.ReadFile(path)
	check(t, err)
	forged := "\ufeff" + strings.Replace(string(text), `"amount":-`, `"amount":`, 1)
	check(t, os.WriteFile(path, []byte(forged), 0o600))
	if got := start(t, "check", path).end(1).stdout.String(); !strings.HasPrefix(got, "unbalanced: ") {
		t.Errorf("got %q", got)
	}
}
