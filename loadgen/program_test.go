package main

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

// The tests run the real program: their own binary, with this variable set.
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
	p := &program{
		Cmd: exec.CommandContext(ctx, os.Args[0], append(strings.Fields(line), more...)...), t: t, tmp: tmp, family: family,
	}
	p.Env = append(os.Environ(), asProgram+"=1", "TMPDIR="+tmp, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	p.Stdout, p.Stderr, p.ExtraFiles = &p.stdout, &p.stderr, []*os.File{9: inherited}
	p.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
	return p
}

// signalWhen signals the program's group, as a terminal does, once ready holds.
func (p *program) signalWhen(signal syscall.Signal, ready func() bool) *program {
	p.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !ready(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.t.Fatalf("%v did not get under way", p.Args[1:])
		}
	}
	check(p.t, syscall.Kill(-p.Process.Pid, signal))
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
	Members, Replicas                      int
	Committed, Audited, Faults             int
	Aborted, Cascaded, Unknown, Violations *int

	TPS          float64
	InDoubt      *int                       `json:"in_doubt"`
	MaxStall     float64                    `json:"max_stall_ms"`
	Latency      struct{ P50, P99 float64 } `json:"latency_ms"`
	LockHold     struct{ P50, P99 float64 } `json:"lock_hold_ms"`
	Compared     int                        `json:"members_compared"`
	Answers      int                        `json:"answers_audited"`
	Elections    int
	LeaderTime   float64                        `json:"leader_cpu_us_per_commit"`
	IdleCores    map[string]float64             `json:"idle_cores"`
	FaultsByKind map[string]struct{ Count int } `json:"faults_by_kind"`
}

// steady is for runs without faults. They end after a number of commits rather than
// a time, so a slow machine takes longer and tests as much.
const steady = "--warmup 0 --duration 1ms --timeout 1m --min-commits "

func run(t *testing.T, flags string, more ...string) (r result) {
	t.Helper()
	out := start(t, "run --json "+flags, more...).end(0).stdout.Bytes()
	if err := json.Unmarshal(out, &r); err != nil {
		t.Fatalf("%v in %s", err, out)
	}
	if r.Aborted == nil || r.Cascaded == nil || r.Unknown == nil || r.Violations == nil || r.InDoubt == nil {
		t.Fatalf("a field is missing from %s", out)
	}
	if *r.Violations+*r.InDoubt != 0 || r.Committed == 0 || r.TPS == 0 || r.MaxStall == 0 || r.Latency.P50 == 0 ||
		r.Latency.P99 < r.Latency.P50 || r.Compared != r.Members && r.Replicas == 0 {
		t.Fatalf("implausible: %s", out)
	}
	return r
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
