// Package workload draws the transactions of a run. A transaction is plain data,
// a [Plan], so that every commit protocol and store can be given the same ones.
//
// Keys are numbers. Key k lives at participant k mod the participant count, and
// holds an amount that starts at zero. The additions of every plan sum to zero,
// so all amounts together always do.
package workload

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
)

// Op reads one key and, if Write is set, adds to it under an exclusive lock.
type Op struct {
	Key   int
	Write bool
	Add   int64
	Flip  bool // with Write: it also adds or deletes the key's row
	Scan  Scan // if set, it reads rows instead
}

// Step is all of a transaction's work at one participant: one round trip.
type Step struct {
	Participant int
	Ops         []Op
}

// Plan is a transaction. Its steps run one after the other, and name no key or
// participant twice. Whoever is given a plan must not change it.
type Plan []Step

// Names lists the workloads.
var Names = []string{"null", "bank", "hotspot", "ycsb", "ranges"}

const (
	maxKeys         = 10_000_000
	maxSize         = 1000
	maxParticipants = 64
	auditShare      = 0.05
	auditSize       = 10
)

// Spec chooses a workload.
type Spec struct {
	Name         string  `json:"workload"`
	Participants int     `json:"participants"` // 0 is the workload's usual number
	Keys         int     `json:"keys"`
	Skew         float64 `json:"skew"`
	Size         int     `json:"size"`
	Writes       float64 `json:"writes"`
	Ordered      bool    `json:"ordered"`
}

// Complete checks s and fills in what depends on the workload.
func (s *Spec) Complete(clients int) error {
	pair := !s.Draws()
	s.Participants = s.ParticipantCount()
	if s.Name == "hotspot" {
		s.Keys = 2 * clients
	}
	switch {
	case !slices.Contains(Names, s.Name):
		return fmt.Errorf("--workload %q is not one of %s", s.Name, strings.Join(Names, ", "))
	case s.Participants < 1 || s.Participants > maxParticipants:
		return fmt.Errorf("--participants must be from 1 to %d", maxParticipants)
	case s.Name == "hotspot" && s.Participants != 2:
		return errors.New("--participants must be 2 for hotspot")
	case !(s.Skew >= 0 && s.Skew <= 10):
		return errors.New("--skew must be from 0 (uniform) to 10")
	case !(s.Writes >= 0 && s.Writes <= 1):
		return errors.New("--writes is a share, from 0 to 1")
	case s.Size < 1 || s.Size > maxSize:
		return fmt.Errorf("--size must be from 1 to %d", maxSize)
	case !pair && (s.Keys < 2 || s.Keys > maxKeys):
		return fmt.Errorf("--keys must be from 2 to %d", maxKeys)
	case s.Name == "ycsb" && s.Size > s.Keys:
		return errors.New("--size must not exceed --keys")
	}
	return nil
}

// ParticipantCount returns Participants, or the workload's default.
func (s *Spec) ParticipantCount() int {
	if s.Draws() {
		return cmp.Or(s.Participants, 3)
	}
	return cmp.Or(s.Participants, 2)
}

// Draws reports whether keys are drawn at random, so that Keys, Skew and Ordered count.
func (s *Spec) Draws() bool { return s.Name == "bank" || s.Name == "ycsb" || s.Name == "ranges" }

// Timed reports whether a participant's lock hold times are counted. In hotspot
// the client's own key is held through the whole queue for the hot one. That is
// half of all branches, and would make the median jump between the two kinds.
func (s *Spec) Timed(participant int) bool { return s.Name != "hotspot" || participant == 1 }

// Workload draws plans. It is safe for concurrent use.
type Workload struct {
	spec Spec
	null Plan
	cdf  []float64 // the cumulative Zipf weights; math/rand's Zipf needs a skew above 1
}

// New returns the workload of a completed spec.
func New(s Spec) *Workload {
	w := &Workload{spec: s}
	switch s.Name {
	case "null":
		for p := range s.Participants {
			w.null = append(w.null, Step{Participant: p})
		}
	case "bank", "ycsb", "ranges":
		sum := 0.0
		for rank := range s.Keys {
			sum += math.Pow(float64(rank+1), -s.Skew)
			w.cdf = append(w.cdf, sum)
		}
	}
	return w
}

// Next draws a client's next transaction.
func (w *Workload) Next(client int, rng *rand.Rand) Plan {
	var ops []Op
	switch w.spec.Name {
	case "null":
		return w.null
	case "ranges":
		return w.ranges(rng)
	case "hotspot":
		ops = []Op{{Key: 2 * client, Write: true, Add: -1}, {Key: 1, Write: true, Add: 1}}
	case "bank":
		if rng.Float64() < auditShare {
			ops = w.reads(min(auditSize, w.spec.Keys), rng)
			break
		}
		amount := 1 + rng.Int64N(100)
		ops = w.reads(2, rng)
		ops[0].Write, ops[0].Add = true, -amount
		ops[1].Write, ops[1].Add = true, amount
	case "ycsb":
		ops = w.reads(w.spec.Size, rng)
		for i := range ops {
			ops[i].Write = rng.Float64() < w.spec.Writes
		}
	}
	return w.plan(ops)
}

// reads draws n different keys. Drawing again after a collision could take for
// ever under a steep skew, so it takes the next free key.
func (w *Workload) reads(n int, rng *rand.Rand) []Op {
	ops := make([]Op, 0, n)
	for range n {
		key, _ := slices.BinarySearch(w.cdf, rng.Float64()*w.cdf[len(w.cdf)-1])
		for slices.Contains(ops, Op{Key: key}) {
			key = (key + 1) % len(w.cdf)
		}
		ops = append(ops, Op{Key: key})
	}
	return ops
}

func (w *Workload) plan(ops []Op) Plan {
	n := w.spec.Participants
	if w.spec.Ordered {
		slices.SortFunc(ops, func(a, b Op) int { return cmp.Or(a.Key%n-b.Key%n, a.Key-b.Key) })
	}
	var plan Plan
	for _, op := range ops {
		i := slices.IndexFunc(plan, func(s Step) bool { return s.Participant == op.Key%n })
		if i < 0 {
			i, plan = len(plan), append(plan, Step{Participant: op.Key % n})
		}
		plan[i].Ops = append(plan[i].Ops, op)
	}
	return plan
}

// StoreName is what histories and reports call a participant.
func StoreName(participant int) string { return storeNames[participant] }

// storeNames are shared by the millions of accesses in a history.
var storeNames = func() (names [maxParticipants]string) {
	for i := range names {
		names[i] = fmt.Sprint("store", i+1)
	}
	return names
}()
