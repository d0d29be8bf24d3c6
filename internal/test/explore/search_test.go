package explore

import (
	"cmp"
	"flag"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/locktable"
	"github.com/optcommit/optcommit/internal/core/txn"
)

var full = flag.Bool("full", false, "search every small case with two faults on each path")

// search visits every state of a plan, depth first. A state is known by a 64-bit
// fingerprint. Each state of a node exists once, and handles each input once.
type search struct {
	reduce bool
	seed   maphash.Seed
	cells  map[uint64]*cell
	seen   map[uint64]visit
	path   []step

	cascades int             // steps in which an abort cascaded
	endings  map[string]bool // the outcomes and data with which paths ended
}

type visit struct {
	faults uint8 // the most that were left
	onPath bool
}

type result struct {
	next *cell
	out  *outbox
}

type step struct {
	how string
	*message
}

func (s *search) intern(n node) *cell {
	hash := maphash.String(s.seed, n.freeze())
	if s.cells[hash] == nil {
		s.cells[hash] = &cell{node: n, hash: hash, own: n.moves()}
	}
	return s.cells[hash]
}

func (s *search) hash(m *message) uint64 {
	if m.hash == 0 {
		m.hash = maphash.String(s.seed, m.String())
	}
	return m.hash
}

func (s *search) handle(c *cell, m *message) (*cell, *outbox) {
	r, known := c.results[s.hash(m)]
	if !known {
		n := c.clone()
		r.out = new(outbox)
		n.handle(m, r.out)
		if r.next = s.intern(n); c.results == nil {
			c.results = map[uint64]result{}
		}
		c.results[m.hash] = r
	}
	return r.next, r.out
}

// settle makes the reductions: it takes at once the steps for which waiting leads
// to nothing new.
func (s *search) settle(w *world, faults uint8) {
	for s.reduce {
		// Def-delivery only sends notices, and the network can delay those just
		// as well. A log that loses entries begins with the leader being cut off.
		// But a command may be opt-delivered ahead of a tick that makes the group forget.
		g := w.group()
		forgetting := len(g.queue) == 1 && g.queue[0].message == nil && g.clock > w.plan.txns[0].deadline &&
			len(w.network) > 0
		if len(g.queue) > 0 && !g.cutOff && !forgetting {
			w.deliver(defDeliverMove)
		} else if i := slices.IndexFunc(w.network, func(m *message) bool { return w.timeless(m, faults) }); i >= 0 {
			w.deliver(w.take(i))
		} else if i := slices.IndexFunc(w.nodes[firstStore:], onlyOutcomesToSync); i >= 0 && faults == 0 {
			// With no crash to come, that only sends "applied", which can be slow too.
			w.deliver(w.nodes[firstStore+i].own[0])
		} else {
			break
		}
	}
	// Of equal messages one is enough: that it comes twice is a fault of its own.
	slices.SortFunc(w.network, func(a, b *message) int { return cmp.Compare(s.hash(a), s.hash(b)) })
	if s.reduce {
		w.network = slices.CompactFunc(w.network, func(a, b *message) bool { return a.hash == b.hash })
	}
}

func onlyOutcomesToSync(c *cell) bool {
	s := c.node.(*store)
	return s.dirty && !slices.ContainsFunc(s.branches, func(b *work) bool { return b.syncing })
}

func (w *world) timeless(m *message, faults uint8) bool {
	switch node, g := m.node(), w.group(); {
	case node == clientsNode:
		// The sooner a commit is reported, the more strictness asks of others.
		in := w.clients().txns[m.to%100]
		return in.submitted || in.ended
	case node == groupNode && m.command.Op == txn.OpApplied:
		// It matters only to a vote that may find its lender forgotten. Without
		// a fault, time will wait.
		return !g.cutOff && faults == 0 &&
			(g.clock < w.plan.txns[0].deadline || g.committed|g.aborted == 1<<len(w.plan.txns)-1)
	case node == groupNode:
		// It only has the outcome repeated, as a question would at any later time.
		return !g.cutOff && (g.committed | g.aborted).has(index(m.command.Txn))
	default:
		// The branch that the notice is about has ended.
		s := w.store(node - firstStore)
		return m.to != s.process() || m.kind == notice &&
			!slices.ContainsFunc(s.branches, func(b *work) bool { return txnOf(b.Nonce) == index(m.notice.Txn) })
	}
}

// futile reports a command that a leader which is cut off would only hand on.
func (s *search) futile(w *world, m *message) bool {
	g := w.group()
	return s.reduce && g.cutOff && m.kind == command &&
		(!slices.Contains([]txn.Op{txn.OpVote, txn.OpEarlyVote, txn.OpCommit}, m.command.Op) ||
			(g.committed | g.aborted).has(index(m.command.Txn)))
}

// try takes one step from w, and searches on from there.
func (s *search) try(w *world, faults uint8, how string, m *message, place int) {
	var nodes [firstStore + 2]*cell
	next := world{
		plan:    w.plan,
		handle:  w.handle,
		nodes:   append(nodes[:0], w.nodes...),
		network: append(make([]*message, 0, len(w.network)+3), w.network...),
	}
	s.path = append(s.path, step{how, m})
	if place >= 0 {
		next.take(place)
	}
	over := false
	if m == nil {
		over = next.idle()
	} else if how != "lost" {
		next.deliver(m)
	}
	if over {
		s.endings[fmt.Sprint(next.group().committed, next.store(0).disk.data, next.store(1).disk.data)] = true
	} else {
		s.settle(&next, faults)
		s.cascades += min(next.cascades, 1)
		s.visit(&next, faults)
	}
	s.path = s.path[:len(s.path)-1]
}

func (s *search) visit(w *world, faults uint8) {
	var hash uint64
	for _, c := range w.nodes {
		hash += c.hash
	}
	for _, m := range w.network {
		hash += s.hash(m)
	}
	// A visit with more faults left has covered this one.
	before, seen := s.seen[hash]
	if seen && before.onPath && before.faults == faults {
		violate("non-blocking: these steps can repeat for ever")
	} else if seen && before.faults >= faults {
		return
	}
	s.seen[hash] = visit{faults, true}
	if !w.busy() {
		s.try(w, faults, "timers fire", nil, -1)
	}
	for i, m := range w.network {
		if !s.futile(w, m) {
			s.try(w, faults, "", m, i)
		}
	}
	for _, c := range w.nodes {
		for _, m := range c.own {
			s.try(w, faults, "", m, -1)
		}
	}
	if faults > 0 {
		for i, m := range w.network {
			// A lost message is like a slow one, until it is all that timers wait for.
			if !s.reduce || len(w.network) <= int(faults) && !w.moving() {
				s.try(w, faults-1, "lost", m, i)
			}
			if !s.futile(w, m) {
				s.try(w, faults-1, "will be repeated", m, -1)
			}
		}
		for _, c := range w.nodes {
			if c.mishaps == nil {
				c.mishaps = c.faults()
			}
			for _, m := range c.mishaps {
				s.try(w, faults-1, "fault", m, -1)
			}
		}
	}
	s.seen[hash] = visit{faults, false}
}

func searchAll(t *testing.T, p *plan, faults uint8, reduce bool) *search {
	t.Helper()
	s := &search{
		reduce:  reduce,
		seed:    hashSeed,
		cells:   map[uint64]*cell{},
		seen:    map[uint64]visit{},
		endings: map[string]bool{},
	}
	if v := catch(func() { s.visit(newWorld(p, s.intern, s.handle), faults) }); v != "" {
		var steps strings.Builder
		for _, step := range s.path {
			if step.message != nil {
				steps.WriteString(step.String() + " ")
			}
			steps.WriteString(step.how + "\n")
		}
		t.Fatalf("violation: %s\nafter:\n%s", v, &steps)
	}
	return s
}

var hashSeed = maphash.MakeSeed()

// smallCase has two stores, and a transaction that writes at both. It can be
// forgotten while the second is still open.
func smallCase(mode locktable.Mode, second ...op) *plan {
	return &plan{
		stores: []locktable.Config{{Mode: mode}, {Mode: mode}},
		txns: []txnPlan{
			{ops: []op{{0, 0, true}, {1, 0, true}}, deadline: 10 * time.Second},
			{ops: second, deadline: 20 * time.Second},
		},
		retention: time.Second, maxRetained: 10,
		instants: []time.Duration{voteTimeout, 12 * time.Second, 30 * time.Second},
	}
}

func TestEveryInterleavingKeepsThePromises(t *testing.T) {
	type variant struct {
		name   string
		second []op
		hints  hints // of both transactions
	}
	both := hints{doneHere: true, last: true}
	faults, variants := uint8(1), []variant{
		{"a second writer at one store", []op{{0, 0, true}}, hints{}},
		{"a second writer at one store, with hints", []op{{0, 0, true}}, both},
		{"a reader in the opposite order, with hints", []op{{1, 0, false}, {0, 0, false}}, both},
		{"a reader in the same order, with hints", []op{{0, 0, false}, {1, 0, false}}, both},
	}
	if *full {
		faults, variants = 2, []variant{
			{"writers in opposite orders", []op{{1, 0, true}, {0, 0, true}}, hints{}},
			{"writers in opposite orders, with hints", []op{{1, 0, true}, {0, 0, true}}, both},
			{"a reader at one store", []op{{0, 0, false}}, hints{}},
			{"a reader at both stores", []op{{0, 0, false}, {1, 0, false}}, hints{}},
		}
	}
	for _, c := range variants {
		for _, m := range modes {
			t.Run(c.name+"/"+m.name, func(t *testing.T) {
				p := smallCase(m.mode, c.second...)
				p.txns[0].hints, p.txns[1].hints = c.hints, c.hints
				s := searchAll(t, p, faults, true)
				t.Logf(
					"%d faults: %d states (%d of nodes), %d endings, %d steps with a cascading abort",
					faults,
					len(s.seen),
					len(s.cells),
					len(s.endings),
					s.cascades,
				)
				if m.mode == locktable.Off && s.cascades > 0 || m.mode != locktable.Off && *full && s.cascades == 0 {
					t.Errorf("%d cascading aborts", s.cascades)
				}
			})
		}
	}
}

func TestReductionsLoseNoEnding(t *testing.T) {
	p := smallCase(locktable.Chain, op{0, 0, true})
	faults := uint8(0)
	if *full {
		faults, p.txns[0].ops = 1, p.txns[0].ops[:1]
	}
	whole, reduced := searchAll(t, p, faults, false), searchAll(t, p, faults, true)
	t.Logf("%d states, reduced to %d", len(whole.seen), len(reduced.seen))
	if !maps.Equal(whole.endings, reduced.endings) {
		t.Errorf("the endings are %v, and with reductions %v", whole.endings, reduced.endings)
	}
}
