package pulse

import (
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// Log sums up a sequence of committed actions.
type Log struct {
	Length uint64
	Last   [protocol.MaxSites]uint64 // the highest serial of each origin
}

// Add appends an action.
func (l *Log) Add(a Action) { l.Length, l.Last[a.Origin] = l.Length+1, a.Serial }

func (l *Log) has(a Action) bool { return a.Serial <= l.Last[a.Origin] }

// Disk is what a node finds when it starts.
type Disk struct {
	Record Record
	Log    Log
	Own    []Action // saved, and not committed, by serial
}

type phase uint8

const (
	building    phase = iota
	reconciling       // a component that is not the primary stays here
	running
)

// Node is one replica. Each of its inputs returns what is to be done.
type Node struct {
	self    protocol.Site
	weights []int // of every node

	log     Log
	own     []Action // this node's that it has not committed, by serial
	primary Primary
	amnesic bool // as in Record; false from an installation until a crash

	// Forced writes are numbered. synced <= forces.
	forces, synced uint64

	// The neighbours do not change while a tree is built, since a change starts it anew.
	neighbours protocol.Set
	change     uint64 // the present reset; messages of earlier ones are ignored
	phase      phase
	root       Candidate // the best so far
	parent     protocol.Site
	children   protocol.Set
	lengths    [protocol.MaxSites]uint64 // of the children's logs, as they echoed

	// The present wave is answered once, when nobody is awaited and a write is durable.
	owed    bool
	awaited protocol.Set
	needed  uint64

	census  Census              // of this subtree, while reconciling
	clock   uint64              // the present pulse, while running
	buffers map[uint64][]Action // by the pulse of their creation, which is clock-1 or later

	out Output
}

// Start returns a node that has no links yet.
func Start(self protocol.Site, weights []int, d Disk) (*Node, Output) {
	n := &Node{
		self: self, weights: weights, log: d.Log, own: slices.Clone(d.Own),
		primary: d.Record.Primary, amnesic: d.Record.Amnesic,
	}
	n.reset(d.Record.Change + 1)
	return n, n.finish()
}

// Running reports whether the node is in a primary component, as far as it knows.
func (n *Node) Running() bool { return n.phase == running }

// Leading reports whether it is also the root.
func (n *Node) Leading() bool { return n.Running() && n.isRoot() }

// Primary returns the number of the last primary that it was in.
func (n *Node) Primary() uint64 { return n.primary.Number }

// Pending counts its own actions that it has not committed.
func (n *Node) Pending() int { return len(n.own) }

// Submit creates an action, and returns its serial. Outside a primary the action waits.
func (n *Node) Submit(body []byte) (uint64, Output) {
	a := Action{Origin: n.self, Serial: n.log.Last[n.self] + uint64(len(n.own)) + 1, Body: body}
	if n.own = append(n.own, a); n.Running() {
		n.inject(&n.own[len(n.own)-1])
	}
	return a.Serial, n.finish()
}

// LinkUp tells of a new link, which is reliable and keeps its order until LinkDown.
func (n *Node) LinkUp(to protocol.Site) Output {
	n.neighbours |= protocol.Only(to)
	n.reset(n.change + 1)
	return n.finish()
}

// LinkDown tells of the end of a link. A finished tree that does not use it goes on.
func (n *Node) LinkDown(to protocol.Site) Output {
	if n.neighbours &^= protocol.Only(to); n.phase == building || n.treeLinks().Has(to) {
		n.reset(n.change + 1)
	}
	return n.finish()
}

// Synced answers [Output.Force]. A later answer stands for the earlier ones.
func (n *Node) Synced(force uint64) Output {
	n.synced = max(n.synced, force)
	return n.finish()
}

// Receive takes a neighbour's message.
func (n *Node) Receive(from protocol.Site, m Message) Output {
	if m.Change < n.change {
		return Output{}
	}
	switch m.Kind {
	case Explore:
		n.explored(from, m)
	case Echo:
		n.echoed(from, m)
	case Reconcile:
		n.reconcile(m.Actions)
	case Count:
		n.census.add(*m.Census)
		n.awaited &^= protocol.Only(from)
	case Install:
		n.install(*m.Primary)
	case Pulse:
		n.pulse()
	case Ack:
		n.awaited &^= protocol.Only(from)
	case Data:
		n.flood(m.Actions[0], from)
	}
	return n.finish()
}

// await begins a wave, whose answer also waits for all writes that were forced so far.
func (n *Node) await(sites protocol.Set) { n.owed, n.awaited, n.needed = true, sites, n.forces }

// finish answers a wave that is complete. At the root, that starts the next.
func (n *Node) finish() Output {
	for n.owed && n.awaited == 0 && n.synced >= n.needed && !n.resting() {
		if n.owed = false; !n.isRoot() {
			n.answer()
			break
		}
		switch n.phase {
		case building:
			n.reconcile(nil)
		case reconciling:
			if n.census.quorate(n.weights) {
				n.install(n.census.successor(n.change, n.log))
			}
		case running:
			n.out.Pulses++
			n.pulse()
		}
	}
	out := n.out
	n.out = Output{}
	return out
}

func (n *Node) answer() {
	switch parent := protocol.Only(n.parent); n.phase {
	case building:
		n.send(parent, Message{Kind: Echo, Candidate: n.root, Committed: n.log.Length})
	case reconciling:
		n.send(parent, Message{Kind: Count, Census: new(n.census)})
	case running:
		n.send(parent, Message{Kind: Ack})
	}
}

func (n *Node) send(to protocol.Set, m Message) {
	m.Change = n.change
	for site := range to.All() {
		n.out.Sends = append(n.out.Sends, Send{site, m})
	}
}

func (n *Node) force() {
	n.forces++
	n.out.Force = n.forces
}

func (n *Node) commit(actions []Action) {
	for _, a := range actions {
		if n.log.Add(a); a.Origin == n.self {
			n.own = n.own[1:]
		}
	}
	n.out.Commits = append(n.out.Commits, actions...)
}
