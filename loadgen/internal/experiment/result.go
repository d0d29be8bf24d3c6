package experiment

import (
	"math"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

const resultVersion = 1

// Result is what a run measured and found. docs/loadgen.md explains the fields.
type Result struct {
	Version int `json:"version"`
	settings.Settings

	Committed    int64            `json:"committed"`
	Aborted      int64            `json:"aborted"`
	Cascaded     int64            `json:"cascaded"`
	Unknown      int64            `json:"unknown"`
	AbortReasons map[string]int64 `json:"abort_reasons"`
	LeastCommits int64            `json:"least_client_commits"`
	LastError    string           `json:"last_error,omitempty"`

	Measured   measure.Millis `json:"measured_ms"`
	TPS        float64        `json:"tps"`
	Latency    measure.Spread `json:"latency_ms"`
	LockHold   measure.Spread `json:"lock_hold_ms"`
	MaxStall   measure.Millis `json:"max_stall_ms"`
	DelayError measure.Spread `json:"delay_error_ms"`

	SyncsPerCommit   float64      `json:"syncs_per_commit"`
	PacketsPerCommit float64      `json:"packets_per_commit"`
	Elections        uint64       `json:"elections"`
	Heap             []HeapSample `json:"live_heap"`

	Counts map[string]int64 `json:"counts,omitempty"` // of events that only some protocol has

	IdleCores  map[string]float64 `json:"idle_cores,omitempty"` // by process
	LeaderTime float64            `json:"leader_cpu_us_per_commit,omitempty"`

	FaultCount   int                            `json:"faults"`
	FaultsByKind map[faults.Kind]faults.Summary `json:"faults_by_kind,omitempty"`
	FaultLog     []faults.Event                 `json:"fault_log,omitempty"`

	Audited         int                 `json:"audited"`
	AnswersAudited  int                 `json:"answers_audited"`
	MembersCompared int                 `json:"members_compared"`
	Violations      int                 `json:"violations"`
	FirstViolations []checker.Violation `json:"first_violations,omitempty"`
	InDoubt         int                 `json:"in_doubt"`
	Failure         string              `json:"failure,omitempty"`
	Saved           string              `json:"saved,omitempty"`
}

// HeapSample is the live heap at one time.
type HeapSample struct {
	At    measure.Millis `json:"at_ms"`
	Bytes uint64         `json:"bytes"`
}

func (r *Result) count(t traffic.Tally, m measure.Reading) {
	r.Committed, r.Aborted, r.Cascaded, r.Unknown = t.Committed, t.Aborted, t.Cascaded, t.Unknown
	r.AbortReasons, r.LeastCommits, r.LastError = t.Reasons, t.LeastCommits, t.LastError
	r.TPS = math.Round(100*float64(t.Committed)/max(time.Duration(r.Measured), 1).Seconds()) / 100
	r.Latency, r.LockHold, r.DelayError = t.Latency, m.Hold.Spread(), m.Late.Spread()
	perCommit := func(n int64) float64 { return float64(n*1000/max(t.Committed, 1)) / 1000 }
	r.SyncsPerCommit, r.PacketsPerCommit = perCommit(m.Syncs), perCommit(m.Packets)
	r.Counts = m.Counts
}
