package pulse

import "github.com/optcommit/optcommit/loadgen/internal/protocol"

// The tree is built by waves. Each node starts one as a candidate, and leaves it for any
// better one. Only the best reaches every node, and so only that one returns to its start.

// reset stops whatever the node was doing.
func (n *Node) reset(change uint64) {
	n.change = change
	n.follow(n.candidate(), n.self)
}

func (n *Node) candidate() Candidate { return Candidate{n.log.Length, n.self} }

// follow joins a candidate's wave. The root is its own parent.
func (n *Node) follow(root Candidate, parent protocol.Site) {
	n.phase, n.root, n.parent, n.children, n.buffers = building, root, parent, 0, nil
	n.await(n.neighbours &^ protocol.Only(parent))
	n.send(n.awaited, Message{Kind: Explore, Candidate: root})
}

func (n *Node) explored(from protocol.Site, m Message) {
	switch {
	case m.Change > n.change && n.candidate().beats(m.Candidate):
		n.reset(m.Change)
	case m.Change > n.change || m.Candidate.beats(n.root):
		n.change = m.Change
		n.follow(m.Candidate, from)
	case m.Candidate == n.root: // the neighbour has another parent
		n.awaited &^= protocol.Only(from)
	}
}

func (n *Node) echoed(from protocol.Site, m Message) {
	if m.Candidate == n.root {
		n.children |= protocol.Only(from)
		n.awaited &^= protocol.Only(from)
		n.lengths[from] = m.Committed
	}
}

func (n *Node) isRoot() bool { return n.parent == n.self }

func (n *Node) treeLinks() protocol.Set {
	return (n.children | protocol.Only(n.parent)) &^ protocol.Only(n.self)
}
