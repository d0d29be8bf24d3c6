// Package settings holds what a user chooses about a run, with its defaults and
// the checks on it.
package settings

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// Baseline is the mode with one member and no lending.
const Baseline = "2pc"

// The kinds of store. Mixed gives participants PostgreSQL, MySQL and kv in turn.
const (
	KV       = "kv"
	SQLite   = "sqlite"
	Postgres = "postgres"
	MySQL    = "mysql"
	Mixed    = "mixed"
)

// The values of --mode and --store.
var (
	Modes    = []string{"off", "hold", "chain", "eager", Baseline}
	AllModes = slices.Concat(Modes, ReferenceModes)
	Stores   = []string{KV, SQLite, Postgres, MySQL, Mixed}
)

const (
	maxClients    = 100_000
	maxSQLClients = 1000
	// maxConnected is the members' limit of clients, idle ones and loadgen's own.
	maxConnected = 4096
	maxDelay     = measure.Millis(time.Second)
	maxTimeout   = measure.Millis(5 * time.Minute)
)

// Settings describe a run. Where a comment names a default, zero stands for it.
type Settings struct {
	Mode string `json:"mode"` // chain, or off if no store can lend
	Variant
	EarlyPrepare bool `json:"early_prepare"` // calls carry hints
	workload.Spec
	Store    string         `json:"store"`
	Clients  int            `json:"clients"`
	Rate     float64        `json:"rate"`
	Seed     uint64         `json:"seed"`
	Duration measure.Millis `json:"duration_ms"`
	Warmup   measure.Millis `json:"warmup_ms"`
	// MinCommits lengthens the window until so many have committed.
	MinCommits int64 `json:"min_commits"`

	Delay        measure.Millis `json:"delay_ms"`
	ReplicaDelay measure.Millis `json:"replica_delay_ms"`
	Jitter       measure.Millis `json:"jitter_ms"`

	Members         int            `json:"members"`             // 3, or 1 for the baseline
	Processes       bool           `json:"processes"`           // every party has its own
	Tokens          bool           `json:"tokens"`              // stores have clients of their own, even with no delay
	Timeout         measure.Millis `json:"timeout_ms"`          // 10 s, or 3 s with faults
	ElectionTimeout measure.Millis `json:"election_timeout_ms"` // the server's
	Retention       measure.Millis `json:"retention_ms"`        // the server's
	MaxDepth        int            `json:"max_depth"`           // the store's

	IdleClients int            `json:"idle_clients"`
	IdleTime    measure.Millis `json:"idle_time_ms"` // 20 s with idle clients

	Faults        []faults.Kind  `json:"fault_kinds"`
	FaultInterval measure.Millis `json:"fault_interval_ms"`

	Cluster []string `json:"cluster,omitempty"`
	Certs   string   `json:"-"`
	// These may hold passwords.
	PostgresURLs []string `json:"-"`
	MySQLURLs    []string `json:"-"`
}

// Default returns the settings of a bare "loadgen run".
func Default() Settings {
	return Settings{
		Spec:          workload.Spec{Name: "bank", Keys: 10_000, Size: 8, Writes: 0.5},
		Store:         KV,
		Clients:       32,
		Seed:          1,
		Duration:      measure.Millis(5 * time.Second),
		Warmup:        measure.Millis(time.Second),
		FaultInterval: measure.Millis(2 * time.Second),
	}
}

// Complete checks s and fills in the defaults that depend on other settings.
func (s *Settings) Complete() error {
	s.Mode, s.Name, s.Store = Word(s.Mode), Word(s.Name), Word(s.Store)
	if s.Mode == "" {
		s.Mode = "chain"
		if !s.CanLend() {
			s.Mode = "off"
		}
	}
	if s.Members == 0 && s.Cluster == nil && !s.Reference() {
		s.Members = 3
		if s.Mode == Baseline {
			s.Members = 1
		}
	}
	if len(s.Faults) > 0 {
		// The branches of a killed initiator keep their locks until the deadline.
		s.Processes, s.Timeout = true, cmp.Or(s.Timeout, measure.Millis(3*time.Second))
	}
	s.Timeout = cmp.Or(s.Timeout, measure.Millis(10*time.Second))
	if s.IdleClients > 0 {
		s.IdleTime = cmp.Or(s.IdleTime, measure.Millis(20*time.Second))
	}
	s.Processes = s.Processes || s.IdleTime > 0 // the system tells the cost of a process only
	s.Processes = s.Processes || s.Jitter > 0   // one initiator's messages would still arrive in one order
	err := cmp.Or(s.checkRanges(), s.Spec.Complete(s.Clients), s.completeReference(), s.checkIdle(), s.checkCombination())
	if err != nil {
		return err
	}
	if s.Faults, err = faults.Choose(s.Faults, s.unfitFaults()); len(s.Faults) > 0 && s.Duration < s.FaultInterval {
		return errors.New("--duration is shorter than --fault-interval, so no fault would be injected")
	}
	return err
}

// Word returns a name as the user meant it, whatever its case and spaces.
func Word[S ~string](typed S) S { return S(strings.ToLower(strings.TrimSpace(string(typed)))) }

// CanLend reports whether any of the stores can lend locks.
func (s *Settings) CanLend() bool {
	store, spec := Word(s.Store), s.Spec
	spec.Name = Word(spec.Name)
	return store != Postgres && store != MySQL && (store != Mixed || spec.ParticipantCount() > 2)
}

func (s *Settings) checkRanges() error {
	switch {
	case !slices.Contains(AllModes, s.Mode):
		return fmt.Errorf("--mode %q is not one of %s", s.Mode, strings.Join(AllModes, ", "))
	case !slices.Contains(Stores, s.Store):
		return fmt.Errorf("--store %q is not one of %s", s.Store, strings.Join(Stores, ", "))
	case s.Clients < 1 || s.Clients > maxClients:
		return fmt.Errorf("--clients must be from 1 to %d", maxClients)
	case s.Rate != 0 && !(s.Rate >= 0.001 && s.Rate <= 1e9):
		return errors.New("--rate must be from 0.001 to 1e9, or 0 for a closed loop")
	case s.Duration <= 0:
		return errors.New("--duration must be above zero")
	case min(s.Warmup, s.ElectionTimeout, s.Retention) < 0 || s.MaxDepth < 0 || s.MinCommits < 0:
		return errors.New("--warmup, --min-commits, --election-timeout, --retention and --max-depth must not be negative")
	case min(s.Delay, s.ReplicaDelay) < 0 || max(s.Delay, s.ReplicaDelay) > maxDelay:
		return fmt.Errorf("--delay and --replica-delay must be from 0 to %v", maxDelay)
	case s.Jitter < 0 || s.Jitter > maxDelay:
		return fmt.Errorf("--jitter must be from 0 to %v", maxDelay)
	case s.Timeout < 0 || s.Timeout > maxTimeout:
		return fmt.Errorf("--timeout must be from 0 to %v", maxTimeout)
	case s.Cluster == nil && !s.Reference() && !slices.Contains([]int{1, 3, 5}, s.Members):
		return errors.New("--members must be 1, 3 or 5")
	case time.Duration(s.FaultInterval) < 100*time.Millisecond:
		return errors.New("--fault-interval must be at least 100ms")
	}
	return nil
}

func (s *Settings) checkIdle() error {
	own := s.Participants + s.InitiatorCount() + 1 // the last asks about outcomes
	switch {
	case s.IdleClients < 0 || s.IdleTime < 0:
		return errors.New("--idle-clients and --idle-time must not be negative")
	case s.IdleTime > 0 && (s.Cluster != nil || s.Reference()):
		return errors.New("--idle-clients and --idle-time need members that loadgen starts itself")
	case s.IdleClients > max(0, maxConnected-own):
		return fmt.Errorf("--idle-clients must be at most %d: a member takes %d clients, and this run has %d of its own",
			maxConnected-own, maxConnected, own)
	}
	return nil
}

func (s *Settings) checkCombination() error {
	external := s.Cluster != nil
	switch {
	case external != (s.Certs != ""):
		return errors.New("--cluster and --certs go together")
	case external &&
		(s.Mode == Baseline || s.Processes || s.Delay+s.ReplicaDelay+s.ElectionTimeout+s.Retention > 0 || s.Members != 0):
		return errors.New("--cluster drives a cluster as it is: leave out --mode 2pc, --faults, --processes, " +
			"--members, --election-timeout, --retention, --jitter and the delays")
	case s.Mode == Baseline && s.Members != 1:
		return errors.New("--mode 2pc has one member: leave out --members")
	case s.Name == "ranges" && (s.Store != KV || s.Reference()):
		return errors.New("--workload ranges needs --store kv, and --mode off, hold, chain, eager or 2pc")
	case s.Name == "null" && s.Store != KV:
		return errors.New("--workload null stores nothing: leave out --store")
	case !s.CanLend() && s.Mode != "off" && s.Mode != Baseline:
		return fmt.Errorf("--store %s cannot lend locks, as every participant is PostgreSQL or MySQL: use --mode off or 2pc",
			s.Store)
	case Served(s.Store) && s.Clients > maxSQLClients:
		return fmt.Errorf("--clients must be at most %d with SQL stores, where each needs a connection", maxSQLClients)
	case s.PostgresURLs != nil && s.Store != Postgres && s.Store != Mixed:
		return errors.New("--postgres needs --store postgres or mixed")
	case s.MySQLURLs != nil && s.Store != MySQL && s.Store != Mixed:
		return errors.New("--mysql needs --store mysql or mixed")
	}
	return nil
}

func (s *Settings) unfitFaults() map[faults.Kind]string {
	unfit := map[faults.Kind]string{faults.KillDatabase: "this run starts no database server"}
	for p := range s.Participants {
		if kind, url := s.StoreAt(p); Served(kind) && url == "" {
			delete(unfit, faults.KillDatabase)
		}
	}
	if s.Members == 1 || s.Replicas == 1 {
		unfit[faults.KillMember] = "a group of one has no follower"
	}
	if s.OnReplicas() {
		unfit[faults.LoseVotes] = "--mode " + s.Mode + " sends no votes to members"
	} else if s.Reference() {
		why := "--mode " + s.Mode + " has no members; kill-initiator kills the party that starts a commit"
		unfit[faults.KillLeader], unfit[faults.KillMember] = why, why
	}
	return unfit
}

// Served reports whether a kind of store needs a database server, and is not just a file.
func Served(kind string) bool { return kind != KV && kind != SQLite }

// StoreAt returns a participant's kind of store, and the URL of its database if
// the user gave one.
func (s *Settings) StoreAt(participant int) (kind, url string) {
	kind, nth := s.Store, participant
	if kind == Mixed {
		kind, nth = []string{Postgres, MySQL, KV}[participant%3], participant/3
	}
	if urls := map[string][]string{Postgres: s.PostgresURLs, MySQL: s.MySQLURLs}[kind]; len(urls) > 0 {
		url = urls[nth%len(urls)]
	}
	return kind, url
}

// Patience is how long the system may take to start, recover or fall quiet.
func (s *Settings) Patience() time.Duration { return time.Duration(s.Timeout) + 30*time.Second }
