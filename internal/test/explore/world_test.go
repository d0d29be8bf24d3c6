package explore

import (
	"slices"
)

// world is the nodes and the messages between them.
type world struct {
	plan     *plan
	nodes    []*cell
	network  []*message
	cascades int

	// handle gives a node its input: in place, or by way of the search's cache.
	handle func(*cell, *message) (*cell, *outbox)
}

// cell is a node with what it can do next.
type cell struct {
	node
	own []*message

	// Only in the search.
	hash    uint64
	mishaps []*message
	results map[uint64]result
}

func newWorld(p *plan, wrap func(node) *cell, handle func(*cell, *message) (*cell, *outbox)) *world {
	w := &world{plan: p, handle: handle}
	w.nodes = append(w.nodes, wrap(newGroup(p)), wrap(&clients{plan: p, txns: make([]initiator, len(p.txns))}))
	for s := range p.stores {
		w.nodes = append(w.nodes, wrap(newStore(p, s)))
	}
	return w
}

func (w *world) group() *group { return w.nodes[groupNode].node.(*group) }

func (w *world) clients() *clients { return w.nodes[clientsNode].node.(*clients) }

func (w *world) store(s int) *store { return w.nodes[firstStore+s].node.(*store) }

func (w *world) deliver(m *message) {
	var out *outbox
	w.nodes[m.node()], out = w.handle(w.nodes[m.node()], m)
	w.cascades += out.cascades
	for _, m := range out.messages {
		if m.instant() {
			w.deliver(m)
		} else {
			w.network = append(w.network, m)
		}
	}
}

// take removes a message from the network.
func (w *world) take(i int) *message {
	m := w.network[i]
	w.network = slices.Delete(w.network, i, i+1)
	return m
}

func (w *world) busy() bool { return len(w.network) > 0 || w.moving() }

func (w *world) moving() bool {
	return slices.ContainsFunc(w.nodes, func(c *cell) bool { return len(c.own) > 0 })
}

func (w *world) poll(node int) {
	w.deliver(&message{kind: poll, to: process(node, 0), at: w.group().clock})
}

// idle is for when only timers are left. It fires the soonest that leads to
// anything. If there is none the run is over, and it makes the last checks.
func (w *world) idle() (over bool) {
	for node := clientsNode; node < len(w.nodes); node++ {
		w.poll(node)
	}
	if w.busy() {
		return false
	}
	if ticks := w.group().ticks(); len(ticks) > 0 {
		w.deliver(ticks[0])
		return false
	}
	w.checkLiveness()
	for s := range w.plan.stores {
		if w.store(s).down {
			w.deliver(&message{kind: revive, to: w.store(s).process()})
			return false
		}
	}
	w.checkEnd()
	return true
}
