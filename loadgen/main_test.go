package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// The tests run the real program: their own binary, with this variable set. They
// take turns, since they run in real time and a starved cluster commits nothing.
const asProgram = "LOADGEN_TEST_AS_PROGRAM"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
	}
	m.Run()
}

type program struct {
	*exec.Cmd
	t              *testing.T
	tmp            string
	stdout, stderr bytes.Buffer
	family         *os.File // reaches its end when every descendant has ended
}

func start(t *testing.T, line string, more ...string) *program {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	t.Cleanup(cancel)
	// Unlike t.TempDir, this is open to database servers, which drop root.
	tmp, err := os.MkdirTemp("", "lg")
	if err != nil || os.Chmod(tmp, 0o755) != nil {
		t.Fatal("no temporary directory:", err)
	}
	t.Cleanup(func() {
		if !t.Failed() {
			_ = os.RemoveAll(tmp)
		}
	})
	family, inherited, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer inherited.Close()
	p := &program{Cmd: exec.CommandContext(ctx, os.Args[0], append(strings.Fields(line), more...)...), t: t, tmp: tmp, family: family}
	p.Env = append(os.Environ(), asProgram+"=1", "TMPDIR="+tmp, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	p.Stdout, p.Stderr, p.ExtraFiles = &p.stdout, &p.stderr, []*os.File{9: inherited}
	p.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
	return p
}

// end waits for an exit status, and checks that nothing is left behind.
func (p *program) end(status int) *program {
	p.t.Helper()
	defer p.family.Close()
	if err := p.Wait(); p.ProcessState.ExitCode() != status {
		p.t.Fatalf("%v: got %v, want status %d\n%s%s", p.Args[1:], err, status, &p.stdout, &p.stderr)
	}
	_ = p.family.SetReadDeadline(time.Now().Add(time.Minute))
	if _, err := io.ReadAll(p.family); err != nil {
		p.t.Errorf("a process is left: %v", err)
	}
	if left, err := os.ReadDir(p.tmp); len(left) > 0 || err != nil {
		p.t.Errorf("files are left: %v %v", left, err)
	}
	return p
}

// result has the fields that scripts rely on. Pointers show that one is missing.
type result struct {
	Mode                                   string
	Members, Committed, Audited, Faults    int
	Aborted, Cascaded, Unknown, Violations *int

	TPS          float64
	InDoubt      *int                       `json:"in_doubt"`
	MaxStall     float64                    `json:"max_stall_ms"`
	Latency      struct{ P50, P99 float64 } `json:"latency_ms"`
	LockHold     struct{ P50, P99 float64 } `json:"lock_hold_ms"`
	Compared     int                        `json:"members_compared"`
	Elections    int
	FaultsByKind map[string]struct{ Count int } `json:"faults_by_kind"`
}

func run(t *testing.T, flags string, more ...string) (r result) {
	t.Helper()
	out := start(t, "run --json "+flags, more...).end(0).stdout.Bytes()
	if err := json.Unmarshal(out, &r); err != nil {
		t.Fatalf("%v in %s", err, out)
	}
	if r.Aborted == nil || r.Cascaded == nil || r.Unknown == nil || r.Violations == nil || r.InDoubt == nil {
		t.Fatalf("a field is missing from %s", out)
	}
	if *r.Violations+*r.InDoubt != 0 || r.Committed == 0 || r.TPS == 0 || r.MaxStall == 0 || r.Latency.P50 == 0 || r.Latency.P99 < r.Latency.P50 || r.Compared != r.Members {
		t.Fatalf("implausible: %s", out)
	}
	return r
}

func TestDemoPassesAndLeavesNothing(t *testing.T) {
	out := start(t, "demo").end(0).stdout.String()
	for _, want := range []string{"killed the leader", "commits per second", "lock hold time", "pause", "The audit passed"} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
}

func TestInterruptedDemoLeavesNothing(t *testing.T) {
	for signal, status := range map[syscall.Signal]int{syscall.SIGINT: 130, syscall.SIGKILL: -1} {
		p := start(t, "demo")
		for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
			if serving, _ := filepath.Glob(filepath.Join(p.tmp, "*", "store3.sock")); serving != nil {
				break
			}
			if time.Now().After(deadline) {
				t.Fatal("the demo did not start")
			}
		}
		if err := syscall.Kill(-p.Process.Pid, signal); err != nil { // to the group, as a terminal does
			t.Fatal(err)
		}
		p.end(status)
	}
}

func TestEveryModeAndWorkloadPassesItsAudit(t *testing.T) {
	for _, flags := range []string{
		"--mode off --workload bank --skew 0.99",
		"--mode hold --workload ycsb --skew 0.9 --participants 4 --size 4",
		"--mode eager --workload bank --keys 20 --delay 1ms",
		"--mode chain --workload null --rate 500",
	} {
		t.Run(flags, func(t *testing.T) {
			r := run(t, "--clients 8 --warmup 0 --duration 3s "+flags)
			if stores := !strings.Contains(flags, "null"); stores != (r.Audited > 0) || stores != (r.LockHold.P50 > 0) {
				t.Errorf("%+v", r)
			}
		})
	}
}

func TestEveryHopIsDelayed(t *testing.T) {
	// Two calls out and back, then commit request, prepare, vote and outcome.
	r := run(t, "--mode 2pc --workload null --delay 5ms --clients 8 --warmup 0 --duration 1s")
	if r.Members != 1 || r.Latency.P50 < 8*5*0.99 {
		t.Errorf("%+v", r)
	}
}

func TestEveryKindOfFaultIsSurvived(t *testing.T) {
	r := run(t, "--faults all --fault-interval 1s --duration 9s --timeout 1s --warmup 0 --clients 8 --skew 0.9")
	if r.Faults != 9 || len(r.FaultsByKind) != 9 {
		t.Errorf("%+v", r)
	}
}

func TestReportedCommitsSurviveKillingEveryProcessAtOnce(t *testing.T) {
	// Each transaction builds on the one before it, so the audit would miss none.
	r := run(t, "--faults kill-all --workload hotspot --fault-interval 1s --duration 2s --timeout 1s --warmup 0 --clients 8")
	if r.Faults != 2 || r.Elections == 0 || r.Audited < r.Committed {
		t.Errorf("%+v", r)
	}
}

func TestSweepWritesCSVAndASelfContainedPage(t *testing.T) {
	out := filepath.Join(t.TempDir(), "new", "report")
	start(t, "sweep --vary clients --values 8,16 --modes 2pc --repeats 1 --warmup 0 --duration 1s --out", out).end(0)
	text, _ := os.ReadFile(out + ".csv")
	if rows, err := csv.NewReader(bytes.NewReader(text)).ReadAll(); err != nil || len(rows) != 3 || rows[0][6] != "clients" || rows[2][6] != "16" {
		t.Errorf("%v in:\n%s", err, text)
	}
	page, _ := os.ReadFile(out + ".html")
	if bytes.Count(page, []byte("</figcaption><svg")) != 4 || bytes.Contains(page, []byte("src=")) || bytes.Contains(page, []byte("href=")) {
		t.Errorf("want four inline plots in:\n%s", page)
	}
}

func TestBadInputIsRefusedByName(t *testing.T) {
	for line, want := range map[string]string{
		"run --mode fast":                     `--mode "fast"`,
		"run --workload tpcc":                 `--workload "tpcc"`,
		"run --clients 0":                     "--clients",
		"run --skew NaN":                      "--skew",
		"run --delay -1ms":                    "--delay",
		"run --duration 5":                    "missing unit",
		"run --faults flood":                  `"flood"`,
		"run --faults kill-database":          "starts no database",
		"run --faults kill-member --mode 2pc": "no follower",
		"run --faults all --duration 1s":      "--fault-interval",
		"run --store postgres --mode chain":   "cannot lend",
		"run --certs somewhere":               "--cluster",
		"sweep --vary colour":                 `--vary "colour"`,
		"sweep --vary clients --values 1.5":   "whole number",
		"sweep --vary skew --values 0,-1":     "--skew",
		"check main.go":                       "not a history",
	} {
		if p := start(t, line).end(1); !strings.Contains(p.stderr.String(), want) || p.stdout.Len() > 0 {
			t.Errorf("%s: want %q in %q", line, want, &p.stderr)
		}
	}
}
