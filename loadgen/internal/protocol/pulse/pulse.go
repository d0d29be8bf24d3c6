package pulse

import (
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// install enters a primary, and sends again the node's own actions that have no place in it.
func (n *Node) install(p Primary) {
	n.phase, n.primary, n.amnesic, n.clock, n.buffers = running, p, false, 0, map[uint64][]Action{}
	n.send(n.children, Message{Kind: Install, Primary: &p})
	n.out.Record = &Record{Change: n.change, Primary: p, Amnesic: true} // as it will be, if it is ever read
	n.force()
	placed := n.log
	for _, a := range p.Tail {
		placed.Add(a)
	}
	for i, a := range n.own {
		if !placed.has(a) {
			n.inject(&n.own[i])
		}
	}
	n.await(n.children)
}

// inject puts one of the node's own actions into the present pulse.
func (n *Node) inject(a *Action) {
	a.Primary, a.Pulse = n.primary.Number, n.clock
	n.out.Save = append(n.out.Save, *a)
	n.force()
	n.flood(*a, n.self)
}

func (n *Node) flood(a Action, from protocol.Site) {
	n.buffers[a.Pulse] = append(n.buffers[a.Pulse], a)
	n.send(n.treeLinks()&^protocol.Only(from), Message{Kind: Data, Actions: []Action{a}})
}

// pulse shows that all members have acknowledged the one before. So they all have this node's
// tail, and what they created before that pulse is on their disks, and has arrived here.
func (n *Node) pulse() {
	n.clock++
	n.send(n.children, Message{Kind: Pulse})
	n.commit(n.primary.Tail)
	n.primary.From, n.primary.Tail = n.log.Length, nil
	if n.clock >= 2 {
		n.primary.Tail = n.buffers[n.clock-2]
		delete(n.buffers, n.clock-2)
		slices.SortFunc(n.primary.Tail, inOrder)
	}
	n.await(n.children)
}

// resting reports whether the node is a root for which a pulse would do nothing.
func (n *Node) resting() bool { return n.Leading() && len(n.buffers)+len(n.primary.Tail) == 0 }
