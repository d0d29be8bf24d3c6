package protocol_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	p "github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// The sites of a world with three participants.
const (
	a p.Site = iota
	b
	c
	initiator
)

const tickLength = 100 * time.Millisecond

// disk is what a site stores of the one transaction.
type disk struct {
	logged p.State
	branch p.State // Working, Uncertain, the outcome, or None if it was lost
	marked bool
}

type node struct {
	live, synced disk
	machine      p.Machine
	age          time.Duration
	dead         bool
	restarted    bool
	reply        p.State // to a call with a hint
}

// memory is the state from which a site makes a machine.
func (n *node) memory(self p.Site) p.State {
	switch d := n.live; {
	case d.logged == p.Committed || d.branch == p.Committed && (d.marked || !n.restarted):
		return p.Committed
	case d.logged == p.Aborted && d.branch != p.Uncertain:
		return p.Aborted
	case self == initiator || d.branch == p.Uncertain && d.logged != p.None:
		return d.logged
	case d.branch == p.Working || d.branch == p.Uncertain:
		return d.branch
	}
	return p.None
}

type letter struct {
	to p.Site
	p.Event
}

// world runs one transaction, and lets a test choose each delivery and crash.
type world struct {
	t        *testing.T
	protocol p.Protocol
	txn      p.Txn
	nodes    [4]node
	mail     []letter
	apart    p.Set                           // one side of a partition
	refuses  p.Set                           // these cannot prepare
	dies     func(p.Site, p.Effect) bool     // just before an effect
	told     []p.State                       // to the application
	applied  map[p.Site]map[p.State]struct{} // every outcome that a branch ever obeyed
	trace    []string
}

func newWorld(t *testing.T, protocol p.Protocol, participants int) *world {
	w := &world{t: t, protocol: protocol, txn: p.Txn{Initiator: initiator, Participants: 1<<participants - 1},
		applied: map[p.Site]map[p.State]struct{}{}}
	for s := range w.txn.Participants.All() {
		w.nodes[s].live.branch, w.applied[s] = p.Working, map[p.State]struct{}{}
	}
	return w
}

func (w *world) logf(format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf(format, args...))
}

func (w *world) start() { w.step(initiator, p.Event{Kind: p.Start}) }

func (w *world) step(s p.Site, e p.Event) {
	n := &w.nodes[s]
	if n.dead {
		return
	}
	if n.machine == nil {
		n.machine, n.age = w.protocol(p.Party{Txn: w.txn, Self: s, State: n.memory(s)}), 0
	}
	w.logf("%d: %v from %d (%v), suspects %b", s, e.Kind, e.From, e.State, e.Suspected)
	for _, effect := range n.machine.Step(e) {
		if w.dies != nil && w.dies(s, effect) {
			w.crash(s)
		}
		if n.dead {
			return
		}
		w.perform(s, effect)
	}
	if n.machine != nil && n.machine.Done() {
		n.machine = nil
	}
}

func (w *world) perform(s p.Site, e p.Effect) {
	n := &w.nodes[s]
	switch e.Op {
	case p.Send:
		w.mail = append(w.mail, letter{e.To, p.Event{Kind: e.Kind, From: s, State: e.State, Voters: e.Voters}})
	case p.Prepare, p.PrepareMarked, p.PrepareUnlogged:
		if w.refuses.Has(s) {
			w.step(s, p.Event{Kind: p.Refused})
			return
		}
		n.live.branch, n.live.marked = p.Uncertain, e.Op == p.PrepareMarked
		if e.Op != p.PrepareUnlogged {
			n.synced = n.live
		}
		w.step(s, p.Event{Kind: p.Prepared})
	case p.Force, p.Note:
		if n.live.logged = e.State; e.Op == p.Force {
			n.synced = n.live
		}
	case p.Apply, p.Undo:
		if n.live.branch != p.Uncertain && (e.Op == p.Apply || n.live.branch != p.Working) {
			w.fail("site %d ends a branch that is %v", s, n.live.branch)
		}
		n.live.branch = map[p.Op]p.State{p.Apply: p.Committed, p.Undo: p.Aborted}[e.Op]
		w.applied[s][n.live.branch] = struct{}{}
	case p.Sync:
		n.synced = n.live
	case p.Tell:
		if s == initiator {
			w.told = append(w.told, e.State)
		} else {
			n.reply = e.State
		}
	}
}

func (w *world) crash(s p.Site) {
	w.logf("%d crashes", s)
	n := &w.nodes[s]
	if n.synced.branch == p.Working {
		n.synced.branch = p.None
	}
	n.dead, n.machine, n.live = true, nil, n.synced
}

func (w *world) restart(s p.Site) {
	if n := &w.nodes[s]; n.dead {
		n.dead, n.restarted = false, true
		if n.live.branch == p.Uncertain || s == initiator && n.live.logged != p.None {
			w.step(s, p.Event{Kind: p.Recover})
		}
	}
}

func (w *world) connected(x, y p.Site) bool { return w.apart.Has(x) == w.apart.Has(y) }

func (w *world) deliver(i int) {
	l := w.mail[i]
	if w.mail = slices.Delete(w.mail, i, i+1); w.connected(l.From, l.to) {
		w.step(l.to, l.Event)
	}
}

// runUntil delivers in order, and stops before the first message of a kind to a site.
func (w *world) runUntil(kind p.Kind, to p.Site) {
	for len(w.mail) > 0 && (w.mail[0].Kind != kind || w.mail[0].to != to) {
		w.deliver(0)
	}
	if len(w.mail) == 0 {
		w.fail("no %v was sent to %d", kind, to)
	}
}

func (w *world) drain() {
	for n := 0; len(w.mail) > 0; n++ {
		if w.deliver(0); n > 1000 {
			w.fail("the messages never end")
		}
	}
}

// unreachable is what a perfect failure detector would tell s.
func (w *world) unreachable(s p.Site) (set p.Set) {
	for other := range w.txn.Sites().All() {
		if w.nodes[other].dead || !w.connected(s, other) {
			set |= p.Only(other)
		}
	}
	return set
}

func (w *world) tick(s p.Site, suspected p.Set) {
	switch n := &w.nodes[s]; {
	case n.machine != nil:
		n.age += tickLength
		w.step(s, p.Event{Kind: p.Tick, Suspected: suspected &^ p.Only(s), Age: n.age})
	case n.live.branch == p.Working && suspected.Has(initiator):
		n.live.branch = p.Aborted
	}
}

// pass lets time go by. Messages are faster than ticks.
func (w *world) pass(d time.Duration) {
	for w.drain(); d > 0; d -= tickLength {
		for s := range w.txn.Sites().All() {
			w.tick(s, w.unreachable(s))
			w.drain()
		}
	}
}

// mend ends all faults, and waits for all that can happen.
func (w *world) mend() {
	w.apart, w.dies = 0, nil
	w.drain()
	for s := range w.txn.Sites().All() {
		w.restart(s)
	}
	w.pass(2 * time.Second)
}

// stores has a letter for each participant: Committed, Aborted or lost, in doubt
// (?), or dead (-).
func (w *world) stores() string {
	var text []byte
	for s := range w.txn.Participants.All() {
		letter := map[p.State]byte{p.Committed: 'C', p.Uncertain: '?'}[w.nodes[s].live.branch]
		if w.nodes[s].dead {
			letter = '-'
		} else if letter == 0 {
			letter = 'A'
		}
		text = append(text, letter)
	}
	return string(text)
}

func (w *world) want(stores string, told ...p.State) {
	w.t.Helper()
	if w.stores() != stores || !slices.Equal(w.told, told) {
		w.fail("want stores %s and reports %v", stores, told)
	}
}

// wantAgreement checks, after mend, that there has only ever been one outcome.
func (w *world) wantAgreement() p.State {
	w.t.Helper()
	outcome := map[byte]p.State{'C': p.Committed, 'A': p.Aborted}[w.stores()[0]]
	ok := outcome != p.None && strings.Count(w.stores(), w.stores()[:1]) == len(w.stores())
	for s := range w.txn.Sites().All() {
		ok = ok && w.nodes[s].machine == nil && (outcome == p.Aborted || !w.refuses.Has(s))
		for obeyed := range w.applied[s] {
			ok = ok && obeyed == outcome
		}
	}
	if !ok || slices.ContainsFunc(w.told, func(s p.State) bool { return s != outcome }) {
		w.fail("want one outcome, and every machine done")
	}
	return outcome
}

func (w *world) fail(format string, args ...any) {
	w.t.Helper()
	w.t.Fatalf("%s\nstores %s, reports %v, after\n%s",
		fmt.Sprintf(format, args...), w.stores(), w.told, strings.Join(w.trace[:min(len(w.trace), 120)], "\n"))
}
