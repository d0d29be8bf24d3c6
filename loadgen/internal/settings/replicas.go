package settings

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// copyModes are the designs in which every site holds all the data.
var copyModes = []string{ConflictClasses, Pulse}

const (
	defaultReplicas = 3
	maxStores       = protocol.MaxSites - initiators
)

// OnReplicas reports whether the mode runs on package replica. Two-phase commit over
// all copies does not: it is [Direct], with every store in every transaction.
func (s *Settings) OnReplicas() bool {
	return slices.Contains(copyModes, s.Mode) || s.Replicas > 0 && s.Mode != Direct
}

// Groups counts the sets of replicas that hold the same data. Store i is in group i/Replicas.
func (s *Settings) Groups() int {
	if s.Replicas == 0 || s.Mode == SelfCommit {
		return s.Participants
	}
	return 1
}

// StoreCount returns how many stores the run has, with each replica as one.
func (s *Settings) StoreCount() int { return s.Groups() * max(1, s.Replicas) }

func (s *Settings) completeReplicas() error {
	if slices.Contains(copyModes, s.Mode) {
		s.Replicas = cmp.Or(s.Replicas, defaultReplicas)
	}
	most, with := maxStores/max(1, s.Groups()), "--mode "+s.Mode
	if s.Mode == SelfCommit && most < maxGroup {
		with += fmt.Sprintf(" and %d participants", s.Participants)
	}
	if s.Mode == SelfCommit || s.Mode == ConflictClasses {
		most = min(most, maxGroup)
	}
	switch modes := slices.Concat(copyModes, []string{Direct, SelfCommit}); {
	case s.Replicas == 0:
	case !slices.Contains(modes, s.Mode):
		return fmt.Errorf("--replicas needs one of the modes %s", strings.Join(modes, ", "))
	case s.Replicas < 1 || s.Replicas > most:
		return fmt.Errorf("--replicas must be from 1 to %d with %s", most, with)
	case s.EarlyPrepare:
		return fmt.Errorf("--mode %s takes no hints with replicas: leave out --early-prepare", s.Mode)
	}
	return nil
}
