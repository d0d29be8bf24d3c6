package selfgroup

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

var seeds = flag.Uint64("seeds", 200, "the number of random schedules")

const groups = 2

// world is replicas on a network that loses, repeats and reorders, with a model of each log.
type world struct {
	t        *testing.T
	rng      *rand.Rand
	size     int
	now      time.Duration
	nodes    []*node
	logs     [groups][]*Message
	flying   []func()
	attempts []*attempt
	outcomes map[string]bool
	counts   map[string]int
}

type node struct {
	*Replica
	away     bool // down or cut off
	applied  int
	disk     map[string]*Message
	unsynced []*Message
	forced   []Envelope
}

type attempt struct {
	*Tally
	record checker.Txn
	dead   bool
}

func newWorld(t *testing.T, seed uint64, size int, counts map[string]int) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 0)), size: size, outcomes: map[string]bool{}, counts: counts}
	for i := range groups * size {
		w.nodes = append(w.nodes, &node{Replica: NewReplica(i/size, i%size, size, nil), disk: map[string]*Message{}})
	}
	return w
}

func (w *world) group(g int) []*node { return w.nodes[g*w.size:][:w.size] }

func (w *world) decide(id string, commit bool) {
	if before, ok := w.outcomes[id]; ok && before != commit {
		w.t.Fatalf("%s has two outcomes", id)
	}
	w.outcomes[id] = commit
}

func (w *world) send(e Envelope) {
	if e.To != ToInitiator {
		for _, n := range w.group(e.To) {
			w.flying = append(w.flying, func() {
				if !n.away {
					n.Hear(e.Message)
					w.act(n)
				}
			})
		}
		return
	}
	w.flying = append(w.flying, func() {
		a := w.attempts[e.Txn.Initiator]
		if a.dead {
			return
		}
		a.Hear(e.Message)
		if commit, known := a.Outcome(); known {
			w.decide(e.Txn.ID, commit)
			a.dead, a.record.Outcome, a.record.End = true, checker.Aborted, w.now
			if commit {
				a.record.Outcome = checker.Committed
				w.counts[[]string{"fast", "queued", "ordered"}[a.Path()]]++
			} else {
				w.counts["aborted"]++
			}
		}
	})
}

func (w *world) act(n *node) {
	out := n.Take()
	n.unsynced, n.forced = append(n.unsynced, out.Store...), append(n.forced, out.Forced...)
	for _, m := range out.Store {
		if m.Kind == Outcome {
			w.decide(m.Txn.ID, m.Yes)
		}
	}
	if n.away {
		return
	}
	for _, e := range out.Send {
		w.send(e)
	}
	// The first that is not away leads.
	if i := slices.IndexFunc(w.group(n.group), func(n *node) bool { return !n.away }); i == n.index {
		for _, m := range out.Log {
			w.counts["close"] += map[bool]int{true: 1}[m.Kind == Close]
			w.flying = append(w.flying, func() { w.logs[m.Group] = append(w.logs[m.Group], m) })
		}
	}
}

func (w *world) request(t *Txn) {
	for _, step := range t.Plan {
		w.send(Envelope{step.Participant, &Message{Kind: Request, Txn: t}})
	}
}

func (w *world) begin() {
	n := len(w.attempts)
	t := &Txn{ID: fmt.Sprint("t", n), Initiator: n, Stamp: w.now + time.Duration(w.rng.IntN(100))}
	for _, g := range w.rng.Perm(groups)[:1+w.rng.IntN(groups)] {
		step := workload.Step{Participant: g}
		for _, key := range w.rng.Perm(3)[:1+w.rng.IntN(2)] {
			step.Ops = append(step.Ops, workload.Op{Key: key, Write: w.rng.IntN(4) > 0})
		}
		t.Plan = append(t.Plan, step)
	}
	w.attempts = append(w.attempts, &attempt{Tally: NewTally(t, w.size), record: checker.Txn{ID: t.ID, Start: w.now}})
	w.request(t)
}

// step does something that is no fault.
func (w *world) step() {
	w.now++
	n := w.nodes[w.rng.IntN(len(w.nodes))]
	switch dice := w.rng.IntN(100); {
	case dice < 70 && len(w.flying) > 0:
		i := w.rng.IntN(len(w.flying))
		arrive := w.flying[i]
		w.flying = slices.Delete(w.flying, i, i+1)
		arrive()
	case dice < 85 && n.applied < len(w.logs[n.group]) && !n.away:
		n.applied++
		n.Deliver(w.logs[n.group][n.applied-1])
	case dice < 98 && len(n.forced) > 0:
		for _, m := range n.unsynced {
			n.disk[m.Txn.ID] = m
		}
		for _, e := range n.forced {
			if !n.away {
				w.send(e)
			}
		}
		n.unsynced, n.forced = nil, nil
	case dice >= 98 && len(w.flying) < 30:
		n.Tick()
	}
	w.act(n)
}

func (w *world) fault() {
	n := w.nodes[w.rng.IntN(len(w.nodes))]
	other := w.group(n.group)[w.rng.IntN(w.size)]
	switch dice := w.rng.IntN(8); {
	case dice == 0:
		var records []*Message
		for _, id := range slices.Sorted(maps.Keys(n.disk)) {
			records = append(records, n.disk[id])
		}
		*n = node{Replica: NewReplica(n.group, n.index, w.size, records), disk: n.disk}
	case dice == 1:
		n.away = !n.away && w.rng.IntN(2) == 0
	case dice == 2 && other.applied > n.applied:
		snapshot := other.Snapshot()
		slices.SortStableFunc(snapshot, func(a, b *Message) int { return a.Txn.Initiator - b.Txn.Initiator })
		n.Restore(snapshot)
		n.applied = other.applied
		w.counts["snapshot"]++
		w.act(n)
	case dice == 3 && len(w.attempts) > 0:
		w.attempts[len(w.attempts)-1].dead = true
	case len(w.flying) > 0: // one is lost, and perhaps another is repeated
		w.flying[w.rng.IntN(len(w.flying))] = w.flying[w.rng.IntN(len(w.flying))]
	}
}

// settle runs until the replicas that are not away have nothing left to do.
func (w *world) settle() {
	busy := func(n *node) bool { return !n.away && (n.Unfinished() > 0 || n.applied < len(w.logs[n.group])) }
	waiting := func(a *attempt) bool { return !a.dead }
	for i := 0; len(w.flying) > 0 || slices.ContainsFunc(w.nodes, busy) || slices.ContainsFunc(w.attempts, waiting); i++ {
		if w.step(); i > 500_000 {
			w.t.Fatal("a transaction is stuck")
		}
		if j := slices.IndexFunc(w.attempts, waiting); j >= 0 && i%200 == 0 && len(w.flying) == 0 {
			w.request(w.attempts[j].txn)
		}
	}
}

func (w *world) audit() {
	var h checker.History
	key := func(g, k int) checker.Key { return checker.Key{Store: strconv.Itoa(g), Name: strconv.Itoa(k)} }
	for _, a := range w.attempts {
		for _, step := range a.txn.Plan {
			outcome := w.group(step.Participant)[0].finished[a.txn.ID]
			if committed := outcome != nil && outcome.Yes; committed != w.outcomes[a.txn.ID] {
				w.t.Fatalf("%s is not atomic", a.txn.ID)
			} else if !committed {
				continue
			}
			for i, op := range step.Ops {
				access := checker.Access{Key: key(step.Participant, op.Key), Saw: outcome.Saw[i].Writer, Wrote: op.Write}
				a.record.Accesses = append(a.record.Accesses, access)
			}
		}
		h.Txns = append(h.Txns, a.record)
	}
	for _, n := range w.nodes {
		if first := w.group(n.group)[0]; !maps.Equal(n.rows, first.rows) {
			w.t.Fatalf("replicas hold %v and %v", first.rows, n.rows)
		}
		for k, row := range n.rows {
			if n.index == 0 {
				h.Final = append(h.Final, checker.Version{Key: key(n.group, k), Writer: row.Writer})
			}
		}
	}
	if found := checker.Check(&h); found != nil {
		w.t.Fatal(found)
	}
}

func (w *world) run(faulty bool) {
	for range 4000 {
		switch dice := w.rng.IntN(400); {
		case dice < 3:
			w.begin()
		case dice < 15 && faulty:
			w.fault()
		default:
			w.step()
		}
	}
	// First a minority of each group stays away, and then all are merged.
	for g := range groups {
		for i, j := range w.rng.Perm(w.size) {
			w.group(g)[j].away = faulty && i < (w.size-1)/2
		}
	}
	w.settle()
	for _, n := range w.nodes {
		n.away = false
	}
	w.settle()
	w.audit()
}

func TestHistoriesAreSerializableUnderCrashesPartitionsAndMerges(t *testing.T) {
	counts := map[string]int{}
	for seed := range *seeds {
		size := []int{3, 3, 3, 5, 1, 2, 4}[seed%7]
		if !t.Run(fmt.Sprint(seed), func(t *testing.T) { newWorld(t, seed, size, counts).run(seed%5 > 0) }) {
			return
		}
	}
	for _, event := range []string{"fast", "queued", "ordered", "aborted", "close", "snapshot"} {
		if counts[event] < 10 {
			t.Errorf("the schedules hardly met %q: %v", event, counts)
		}
	}
}
