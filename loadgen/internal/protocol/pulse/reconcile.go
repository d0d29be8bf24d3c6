package pulse

import (
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// reconcile makes the node's log the same as the root's, and starts to count its subtree.
func (n *Node) reconcile(missed []Action) {
	n.phase = reconciling
	n.commit(missed)
	for child := range n.children.All() {
		n.send(protocol.Only(child), Message{Kind: Reconcile, Committed: n.lengths[child]})
	}
	n.census = Census{Present: protocol.Only(n.self), Latest: n.primary, Witnessed: !n.amnesic}
	for _, a := range n.own {
		if n.amnesic && a.Primary == n.primary.Number {
			n.census.Saved = append(n.census.Saved, a)
		}
	}
	// Without this a restarted node could be counted again, in a primary with a lower number.
	n.out.Record = &Record{Change: n.change, Primary: n.primary, Amnesic: n.amnesic}
	n.force()
	n.await(n.children)
}

// Census describes the nodes of a subtree.
type Census struct {
	Present protocol.Set
	// Latest is the primary with the highest number that any was in, with its furthest tail.
	Latest Primary
	// Witnessed means that one of its members is present and is not amnesic.
	Witnessed bool
	// Saved has the uncommitted actions that its amnesic members sent there.
	Saved []Action
}

func (c *Census) add(other Census) {
	present := c.Present | other.Present
	switch {
	case other.Latest.Number > c.Latest.Number:
		*c = other
	case other.Latest.Number == c.Latest.Number:
		c.Witnessed, c.Saved = c.Witnessed || other.Witnessed, slices.Concat(c.Saved, other.Saved)
		if other.Latest.end() > c.Latest.end() {
			c.Latest = other.Latest
		}
	}
	c.Present = present
}

// quorate reports whether a component may be the primary. A majority includes a member of
// every earlier primary, so none after Latest has committed anything.
func (c *Census) quorate(weights []int) bool {
	lead := 0
	for site, weight := range weights {
		if !c.Present.Has(protocol.Site(site)) {
			weight = -weight
		}
		lead += weight
	}
	return lead > 0 && (c.Witnessed || c.Latest.Members&^c.Present == 0)
}

// successor returns the next primary. Its first tail has all that any node may have
// committed beyond log.
func (c *Census) successor(number uint64, log Log) Primary {
	candidates := c.Latest.Tail
	if !c.Witnessed {
		candidates = slices.Concat(candidates, slices.SortedFunc(slices.Values(c.Saved), inOrder))
	}
	next := Primary{Number: number, Members: c.Present, From: log.Length}
	for _, a := range candidates {
		if !log.has(a) {
			log.Add(a)
			next.Tail = append(next.Tail, a)
		}
	}
	return next
}
