package settings

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/pulse"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfcommit"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/threepc"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/tunable"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/twopc"
)

// The modes that run a reference protocol instead of optcommit.
const (
	Direct     = "2pc-direct"
	ThreePhase = "3pc"
	Tunable    = "tunable-3pc"
	SelfCommit = "selfcommit"
	Pulse      = "pulse"

	ConflictClasses = "conflict-classes"
)

// ReferenceModes lists them.
var ReferenceModes = []string{Direct, ThreePhase, Tunable, SelfCommit, ConflictClasses, Pulse}

// initiators is how many processes share the clients, so that commits go on
// while one is dead.
const initiators = 2

// Variant holds the settings that only some reference protocols have.
type Variant struct {
	Quorum     bool           `json:"quorum,omitempty"`
	LogLevel   tunable.Level  `json:"log_level,omitempty"`      // full
	TxnTimeout measure.Millis `json:"txn_timeout_ms,omitempty"` // infinite
	Replicas   int            `json:"replicas,omitempty"`       // see replicas.go

	Topology pulse.Topology `json:"topology,omitempty"` // mesh, or grid for many replicas
	Weights  []int          `json:"weights,omitempty"`  // 1 each

	Work        measure.Millis `json:"work_ms,omitempty"`
	Pessimistic bool           `json:"pessimistic,omitempty"`
	NoReorder   bool           `json:"no_reorder,omitempty"`
}

// Flags returns the flags that choose v, each after a space.
func (v Variant) Flags() (flags string) {
	if v.Replicas > 0 {
		flags += fmt.Sprint(" --replicas ", v.Replicas)
	}
	if v.Topology != "" {
		flags += " --topology " + string(v.Topology)
	}
	if v.Weights != nil {
		flags += " --weights " + strings.ReplaceAll(strings.Trim(fmt.Sprint(v.Weights), "[]"), " ", ",")
	}
	flags += v.classFlags()
	if v.Quorum {
		flags += " --quorum"
	}
	if v.LogLevel != "" {
		flags += " --log-level " + string(v.LogLevel)
	}
	if v.TxnTimeout > 0 {
		flags += " --txn-timeout " + v.TxnTimeout.String()
	}
	return flags
}

// ModeFlags returns the mode with the flags that vary it.
func (s *Settings) ModeFlags() string {
	if s.EarlyPrepare {
		return s.Mode + s.Flags() + " --early-prepare"
	}
	return s.Mode + s.Flags()
}

// TakesHints reports whether a mode can run with EarlyPrepare.
func TakesHints(mode string) bool {
	return mode != ThreePhase && mode != Tunable && !slices.Contains(copyModes, mode)
}

// Reference reports whether the mode is a reference protocol.
func (s *Settings) Reference() bool { return slices.Contains(ReferenceModes, s.Mode) }

// Protocol returns that protocol.
func (s *Settings) Protocol() protocol.Protocol {
	switch {
	case s.Mode == Direct:
		return twopc.New
	case s.Mode == ThreePhase && s.Quorum:
		return threepc.NewQuorum
	case s.Mode == ThreePhase:
		return threepc.New
	case s.Mode == Tunable:
		return tunable.New(s.LogLevel, time.Duration(s.TxnTimeout))
	}
	return selfcommit.New
}

// Silence is how long a reference protocol waits before it suspects a site: about
// what the members take to replace a leader.
func (s *Settings) Silence() time.Duration {
	return 2 * cmp.Or(time.Duration(s.ElectionTimeout), 200*time.Millisecond)
}

// InitiatorCount returns how many initiators the run has.
func (s *Settings) InitiatorCount() int {
	if s.Processes {
		return min(initiators, s.Clients)
	}
	return 1
}

// Listeners counts the parties that listen: the members or, under a reference
// protocol, the participants and then the initiators.
func (s *Settings) Listeners() int {
	if s.Reference() {
		return s.StoreCount() + s.InitiatorCount()
	}
	return s.Members
}

func (s *Settings) completeReference() error {
	s.LogLevel = Word(s.LogLevel)
	if s.Mode == Tunable {
		s.LogLevel = cmp.Or(s.LogLevel, tunable.Full)
	}
	if err := s.completeReplicas(); err != nil {
		return err
	}
	if err := cmp.Or(s.completePulse(), s.checkGroups()); err != nil {
		return err
	}
	switch {
	case s.Quorum && s.Mode != ThreePhase:
		return errors.New("--quorum needs --mode 3pc")
	case (s.LogLevel != "" || s.TxnTimeout != 0) && s.Mode != Tunable:
		return errors.New("--log-level and --txn-timeout need --mode tunable-3pc")
	case s.Mode == Tunable &&
		!slices.Contains([]tunable.Level{tunable.NoLog, tunable.Optimistic, tunable.Full}, s.LogLevel):
		return fmt.Errorf("--log-level %q is not one of none, optimistic, full", s.LogLevel)
	case !s.Reference():
		return nil
	case s.EarlyPrepare && !TakesHints(s.Mode):
		return fmt.Errorf("--mode %s takes no hints: leave out --early-prepare", s.Mode)
	case s.Name == "null":
		return fmt.Errorf("--workload null measures the members, and --mode %s has none", s.Mode)
	case s.Store != KV:
		return fmt.Errorf("--store %s does not apply: --mode %s runs on kv only", s.Store, s.Mode)
	case s.Cluster != nil || s.Members != 0 || s.Retention != 0 || s.MaxDepth != 0:
		return fmt.Errorf("--mode %s has no members and lends no locks: "+
			"leave out --cluster, --members, --retention and --max-depth", s.Mode)
	case s.Participants > maxStores:
		return fmt.Errorf("--participants must be at most %d with --mode %s", maxStores, s.Mode)
	}
	if !s.OnReplicas() {
		s.ReplicaDelay = s.Delay // no replica talks to another, and sweep may vary their delay
	}
	return nil
}
