package settings

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/protocol/pulse"
)

const (
	// largestMesh is the most replicas whose default overlay links every pair.
	largestMesh = 16
	maxWeight   = 1_000_000
)

// ReplicaWeights returns the weight of each replica in a quorum.
func (s *Settings) ReplicaWeights() []int {
	if s.Weights == nil {
		return slices.Repeat([]int{1}, s.Replicas)
	}
	return s.Weights
}

// completePulse follows completeReplicas.
func (s *Settings) completePulse() error {
	if s.Mode != Pulse {
		if s.Topology != "" || s.Weights != nil {
			return errors.New("--topology and --weights need --mode pulse")
		}
		return nil
	}
	usual := pulse.Mesh
	if s.Replicas > largestMesh {
		usual = pulse.Grid
	}
	s.Topology = cmp.Or(Word(s.Topology), usual)
	switch weights := s.ReplicaWeights(); {
	case !slices.Contains(pulse.Topologies, s.Topology):
		return fmt.Errorf("--topology %q is not one of %v", s.Topology, pulse.Topologies)
	case len(weights) != s.Replicas:
		return fmt.Errorf("--weights has %d numbers for %d replicas: give one for each", len(weights), s.Replicas)
	case slices.Min(weights) < 0 || slices.Max(weights) < 1 || slices.Max(weights) > maxWeight:
		return fmt.Errorf("--weights must be from 0 to %d, and not all 0", maxWeight)
	}
	return nil
}
