package pulse

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// world runs nodes one input at a time. It fails if any two commits at one place differ,
// even if a crash has since wiped out the first.
type world struct {
	t        *testing.T
	name     string
	rng      *rand.Rand
	weights  []int
	machines []*machine
	links    []*link

	order     []string // the bodies of all that was ever committed
	serials   map[protocol.Site]uint64
	submitted int
	sent      map[Kind]int
	pulses    int
}

// machine is a node with its disk. A crash keeps the writes up to some point, and at least the synced ones.
type machine struct {
	*Node  // nil while it is down
	writes []write
	synced int
	force  uint64 // asked for, and not answered
	log    []Action
	mine   map[string]bool // bodies that it created, and has not committed since
}

type write struct {
	commit *Action
	save   []Action
	record *Record
}

// link has two ends, which hear of a change at different times.
type link struct {
	sites  [2]protocol.Site
	cut    bool // it cannot be made
	open   bool
	known  [2]bool  // the end takes it to be up
	inputs [2][]any // on their way to each end: true, messages, and at last false
}

func newWorld(t *testing.T, seed uint64, topology Topology, weights ...int) *world {
	w := &world{
		t: t, name: fmt.Sprint("seed ", seed, ", ", topology, " ", weights), rng: rand.New(rand.NewPCG(seed, 0)),
		weights: weights, serials: map[protocol.Site]uint64{}, sent: map[Kind]int{},
	}
	for i := range weights {
		w.machines = append(w.machines, &machine{})
		for _, j := range topology.Neighbours(i, len(weights)) {
			if i < j {
				w.links = append(w.links, &link{sites: [2]protocol.Site{protocol.Site(i), protocol.Site(j)}})
			}
		}
	}
	w.heal()
	return w
}

func ones(n int) []int { return slices.Repeat([]int{1}, n) }

func (w *world) start(site protocol.Site) {
	m, own := w.machines[site], map[uint64]Action{}
	var d Disk
	m.log, m.mine = nil, map[string]bool{}
	for _, write := range m.writes {
		if a := write.commit; a != nil {
			d.Log.Add(*a)
			if m.log = append(m.log, *a); a.Origin == site {
				delete(own, a.Serial)
			}
		}
		for _, a := range write.save {
			own[a.Serial] = a
		}
		if write.record != nil {
			d.Record = *write.record
		}
	}
	for _, serial := range slices.Sorted(maps.Keys(own)) {
		d.Own, m.mine[string(own[serial].Body)] = append(d.Own, own[serial]), true
	}
	var out Output
	m.Node, out = Start(site, w.weights, d)
	w.perform(site, out)
}

func (w *world) crash(site protocol.Site) {
	m := w.machines[site]
	if w.rng.IntN(2) == 0 {
		m.synced += w.rng.IntN(len(m.writes) - m.synced + 1)
	}
	m.Node, m.writes, m.force = nil, m.writes[:m.synced], 0
	for _, l := range w.links {
		if end := slices.Index(l.sites[:], site); end >= 0 {
			w.sever(l)
			l.inputs[end], l.known[end] = nil, false
		}
	}
}

// sever loses some of the last messages in each direction.
func (w *world) sever(l *link) {
	for end, inputs := range l.inputs {
		if l.open {
			keep := w.rng.IntN(len(inputs) + 1)
			if l.inputs[end] = inputs[:keep]; keep > 0 || l.known[end] {
				l.inputs[end] = append(l.inputs[end], false)
			}
		}
	}
	l.open = false
}

// partition cuts the links between some nodes and the rest, and mends all others.
func (w *world) partition(side protocol.Set) {
	for _, l := range w.links {
		if l.cut = side.Has(l.sites[0]) != side.Has(l.sites[1]); l.cut {
			w.sever(l)
		}
	}
}

func (w *world) heal() {
	w.partition(0)
	for i, m := range w.machines {
		if m.Node == nil {
			w.start(protocol.Site(i))
		}
	}
}

func (w *world) submit(site protocol.Site) {
	if m := w.machines[site]; m.Node != nil {
		w.submitted++
		body := fmt.Sprint(site, "/", w.submitted)
		m.mine[body] = true
		_, out := m.Submit([]byte(body))
		w.perform(site, out)
	}
}

func (w *world) perform(site protocol.Site, out Output) {
	m := w.machines[site]
	for _, a := range out.Commits {
		w.check(site, a)
		m.log, m.writes = append(m.log, a), append(m.writes, write{commit: &a})
		delete(m.mine, string(a.Body))
	}
	if out.Save != nil || out.Record != nil {
		m.writes = append(m.writes, write{save: out.Save, record: out.Record})
	}
	m.force = max(m.force, out.Force)
	w.pulses += out.Pulses
	for _, s := range out.Sends {
		if w.sent[s.Kind]++; s.Kind == Reconcile {
			s.Actions = slices.Clone(m.log[s.Committed:])
		}
		for _, l := range w.links {
			if l.open && l.sites == [2]protocol.Site{min(site, s.To), max(site, s.To)} {
				end := slices.Index(l.sites[:], s.To)
				l.inputs[end] = append(l.inputs[end], s.Message)
			}
		}
	}
}

func (w *world) check(site protocol.Site, a Action) {
	place := len(w.machines[site].log)
	if place == len(w.order) {
		if w.serials[a.Origin]++; a.Serial != w.serials[a.Origin] {
			w.t.Fatalf("%s: node %d commits %s out of its creator's order", w.name, site, a.Body)
		}
		w.order = append(w.order, string(a.Body))
	}
	if w.order[place] != string(a.Body) {
		w.t.Fatalf("%s: node %d commits %s at %d, where %s was", w.name, site, a.Body, place, w.order[place])
	}
}

// moves returns what can happen next, faults aside.
func (w *world) moves() (moves []func()) {
	for i, m := range w.machines {
		if m.force != 0 {
			moves = append(moves, func() {
				force := m.force
				m.force, m.synced = 0, len(m.writes)
				w.perform(protocol.Site(i), m.Synced(force))
			})
		}
	}
	for _, l := range w.links {
		for end, inputs := range l.inputs {
			if len(inputs) > 0 {
				moves = append(moves, func() { w.deliver(l, end) })
			}
		}
		if !l.open && !l.cut && len(l.inputs[0])+len(l.inputs[1]) == 0 &&
			w.machines[l.sites[0]].Node != nil && w.machines[l.sites[1]].Node != nil {
			moves = append(moves, func() { l.open, l.inputs = true, [2][]any{{true}, {true}} })
		}
	}
	return moves
}

func (w *world) deliver(l *link, end int) {
	site, from, input := l.sites[end], l.sites[1-end], l.inputs[end][0]
	m := w.machines[site]
	l.inputs[end] = l.inputs[end][1:]
	if message, ok := input.(Message); ok {
		w.perform(site, m.Receive(from, message))
	} else if l.known[end] = input.(bool); l.known[end] {
		w.perform(site, m.LinkUp(from))
	} else {
		w.perform(site, m.LinkDown(from))
	}
}

// step makes a move at random, and reports whether there was one.
func (w *world) step() bool {
	moves := w.moves()
	if len(moves) > 0 {
		moves[w.rng.IntN(len(moves))]()
	}
	return len(moves) > 0
}

func (w *world) stepUntil(done func() bool) {
	for !done() {
		if !w.step() {
			w.t.Fatalf("%s: the nodes rest too soon", w.name)
		}
	}
}

// settle makes all moves that are possible at once, again and again, until there is none.
func (w *world) settle() {
	for rounds := 0; w.round(); rounds++ {
		if rounds > 10_000 {
			w.t.Fatalf("%s: the nodes never rest", w.name)
		}
	}
}

func (w *world) round() bool {
	moves := w.moves()
	for _, move := range moves {
		move()
	}
	return len(moves) > 0
}

// wantAllCommitted checks that each node has every action that a crash did not take before its sync.
func (w *world) wantAllCommitted() {
	w.t.Helper()
	for i, m := range w.machines {
		if len(m.log) != len(w.order) || len(m.mine)+m.Pending() > 0 || !m.Running() {
			w.t.Fatalf("%s: node %d has %d of %d commits, and waits for %v", w.name, i, len(m.log), len(w.order), m.mine)
		}
	}
}

func (w *world) lengths() (lengths []int) {
	for _, m := range w.machines {
		lengths = append(lengths, len(m.log))
	}
	return lengths
}
