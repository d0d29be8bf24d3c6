package classes

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/optdelivery"
)

var seeds = flag.Uint64("seeds", 100, "the number of random schedules")

type message = optdelivery.Message[Message]

// world is a group on a model of the multicast: any order that keeps each sender's.
type world struct {
	t        *testing.T
	rng      *rand.Rand
	config   Config
	nodes    []*node
	sent     [][]message // by sender; the first are clients
	ordered  []int       // how many of each are in log
	log      []message
	saw      map[string][]string // what the first commit of each transaction read
	proposed int
	counts   map[string]int
}

type node struct {
	*world
	*Machine
	seat, sender int
	tracker      *optdelivery.Tracker[Message]
	applied      int
	cut          bool
	journal      []Txn
	rows         map[int]string
	tentative    map[string][]string
	running      []Effect
}

const clients = 3

func newWorld(t *testing.T, seed uint64, c Config, counts map[string]int) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 0)), config: c, saw: map[string][]string{}, counts: counts}
	w.sent, w.ordered = make([][]message, clients), make([]int, clients)
	for seat := range c.Seats {
		w.nodes = append(w.nodes, w.start(seat, nil))
	}
	return w
}

// start begins a life with the commits that had reached the disk.
func (w *world) start(seat int, journal []Txn) *node {
	n := &node{world: w, seat: seat, sender: len(w.sent), rows: map[int]string{}, tentative: map[string][]string{}}
	w.sent, w.ordered = append(w.sent, nil), append(w.ordered, 0)
	c := w.config
	c.Self, c.Seat = Life(n.sender), seat
	n.Machine, n.tracker = New(c), optdelivery.New[Message](n)
	for _, t := range journal {
		n.commit(t)
	}
	return n
}

func (w *world) send(sender int, m Message) {
	seq := uint64(len(w.sent[sender]) + 1)
	w.sent[sender] = append(w.sent[sender], message{Sender: optdelivery.Sender(sender), Seq: seq, Body: m})
}

func (n *node) OptDeliver(m message) { n.Machine.OptDeliver(m.Body); n.act() }
func (n *node) DefDeliver(m message) { n.Machine.DefDeliver(m.Body); n.act() }
func (n *node) TakeBack() bool       { n.Machine.TakeBack(); return true }

func (n *node) read(t Txn) (saw []string) {
	for _, op := range t.Plan[0].Ops {
		saw = append(saw, n.rows[op.Key])
	}
	return saw
}

func (n *node) commit(t Txn) {
	saw, begun := n.tentative[t.ID]
	delete(n.tentative, t.ID)
	if slices.ContainsFunc(n.journal, func(old Txn) bool { return old.ID == t.ID }) {
		return
	}
	if now := n.read(t); !begun {
		saw = now
	} else if !slices.Equal(saw, now) {
		n.t.Fatalf("%s commits what it made of %q, though the state is %q", t.ID, saw, now)
	}
	if first, ok := n.saw[t.ID]; ok && !slices.Equal(saw, first) {
		n.t.Fatalf("%s read %q at one replica, and %q at another", t.ID, first, saw)
	}
	n.saw[t.ID], n.journal = saw, append(n.journal, t)
	for _, op := range t.Plan[0].Ops {
		if op.Write {
			n.rows[op.Key] = t.ID
		}
	}
}

func (n *node) act() {
	for _, e := range n.Take() {
		switch e.Op {
		case Start:
			n.tentative[e.Txn.ID], n.running = n.read(e.Txn), append(n.running, e)
		case Undo:
			n.counts["undone"]++
			delete(n.tentative, e.Txn.ID)
		case Commit:
			n.commit(e.Txn)
		case Multicast:
			n.counts[[]string{Done: "done", Yield: "yield", Join: "join", Drop: "drop"}[e.Message.Kind]]++
			n.send(n.sender, e.Message)
		case WrongOrder:
			n.counts["wrong"]++
		}
	}
}

func (w *world) propose() {
	var ops []workload.Op
	for _, key := range w.rng.Perm(5)[:1+w.rng.IntN(3)] {
		ops = append(ops, workload.Op{Key: key, Write: w.rng.IntN(3) > 0})
	}
	w.proposed++
	w.send(w.rng.IntN(clients), Message{Txn: Txn{ID: fmt.Sprint("t", w.proposed), Plan: workload.Plan{{Ops: ops}}}})
}

// step does something that is no fault.
func (w *world) step() {
	n := w.nodes[w.rng.IntN(len(w.nodes))]
	var busy []int
	for s, sent := range w.sent {
		if w.ordered[s] < len(sent) && !slices.ContainsFunc(w.nodes, func(n *node) bool { return n.sender == s && n.cut }) {
			busy = append(busy, s)
		}
	}
	switch dice := w.rng.IntN(100); {
	case dice < 10 && busy != nil:
		s := busy[w.rng.IntN(len(busy))]
		w.log = append(w.log, w.sent[s][w.ordered[s]])
		w.ordered[s]++
	case dice < 55 && busy != nil && !n.cut:
		s := busy[w.rng.IntN(len(busy))]
		if next := int(n.tracker.Next(optdelivery.Sender(s))); next <= len(w.sent[s]) {
			n.tracker.Receive(w.sent[s][next-1])
		}
	case dice < 85 && n.applied < len(w.log) && !n.cut:
		n.applied++
		n.tracker.Commit(w.log[n.applied-1])
	case dice < 98 && len(n.running) > 0:
		i := w.rng.IntN(len(n.running))
		e := n.running[i]
		n.running = slices.Delete(n.running, i, i+1)
		n.Executed(e.Txn.ID, e.Run)
	case dice >= 98:
		n.Tick()
	}
	n.act()
}

func (w *world) fault() {
	n, other := w.nodes[w.rng.IntN(len(w.nodes))], w.nodes[w.rng.IntN(len(w.nodes))]
	switch w.rng.IntN(4) {
	case 0: // a crash, which loses recent commits and perhaps messages that some have opt-delivered
		kept := w.ordered[n.sender] + w.rng.IntN(len(w.sent[n.sender])-w.ordered[n.sender]+1)
		w.sent[n.sender] = w.sent[n.sender][:kept]
		w.nodes[n.seat] = w.start(n.seat, n.journal[:w.rng.IntN(len(n.journal)+1)])
	case 1:
		n.cut = !n.cut
	case 2: // a client's last message reaches one replica, and is lost
		s := optdelivery.Sender(len(w.sent))
		w.sent, w.ordered = append(w.sent, nil), append(w.ordered, 0)
		plan := workload.Plan{{Ops: []workload.Op{{Key: n.seat, Write: true}}}}
		n.tracker.Receive(message{Sender: s, Seq: 1, Body: Message{Txn: Txn{ID: fmt.Sprint("lost", s), Plan: plan}}})
		n.tracker.Drop(s, 1, 0)
	case 3:
		if other.applied > n.applied {
			w.counts["snapshot"]++
			clear(n.tentative)
			for _, t := range other.journal {
				n.commit(t)
			}
			n.Restore(other.Snapshot())
			n.act()
			n.applied = other.applied
			n.tracker.Restore(other.tracker.Snapshot(), 0)
		}
	}
}

func (w *world) run(faulty bool) {
	for range 2000 {
		switch dice := w.rng.IntN(200); {
		case dice < 4:
			w.propose()
		case dice < 6 && faulty:
			w.fault()
		default:
			w.step()
		}
	}
	for _, n := range w.nodes {
		n.cut = false
	}
	unfinished := func(n *node) bool { return len(n.journal) != w.proposed || n.Pending() > 0 }
	for i := 0; slices.ContainsFunc(w.nodes, unfinished); i++ {
		if w.step(); i > 200_000 {
			w.t.Fatal("a replica is stuck")
		}
	}
	for _, n := range w.nodes {
		if !maps.Equal(n.rows, w.nodes[0].rows) {
			w.t.Fatalf("replicas hold %v and %v", w.nodes[0].rows, n.rows)
		}
	}
}

func TestReplicasAgreeUnderCrashesPartitionsAndMerges(t *testing.T) {
	for name, c := range map[string]Config{"reorder": {Reorder: true}, "plain": {}, "pessimistic": {Pessimistic: true}} {
		counts := map[string]int{}
		for seed := range *seeds {
			c.Seats, c.Patience = 3+2*int(seed%2), 3
			if !t.Run(fmt.Sprint(name, "/", seed), func(t *testing.T) { newWorld(t, seed, c, counts).run(seed%5 > 0) }) {
				return
			}
		}
		for _, event := range []string{"done", "drop", "wrong", "undone", "snapshot"} {
			if counts[event] < 10 {
				t.Errorf("%s: the schedules hardly met %q: %v", name, event, counts)
			}
		}
		if (counts["yield"] > 10) != c.Reorder {
			t.Errorf("%s: %v", name, counts)
		}
	}
}
