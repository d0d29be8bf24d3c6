package pulse

import (
	"cmp"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// Action is what the nodes put in order.
type Action struct {
	Origin protocol.Site
	Serial uint64 // from 1 at each origin, and committed in that order
	// When it was last sent. Primary is 0 until then. Neither matters once it has committed.
	Primary, Pulse uint64
	Body           []byte
}

// inOrder is the order of the actions that were sent in one primary.
func inOrder(a, b Action) int {
	return cmp.Or(cmp.Compare(a.Pulse, b.Pulse), cmp.Compare(a.Origin, b.Origin), cmp.Compare(a.Serial, b.Serial))
}

// Primary is what a node knows of the last primary component that it was in.
type Primary struct {
	Number  uint64 // of the reset that made it; 0 if there was none
	Members protocol.Set
	// Tail is the last actions that the node put in order there, and From counts those before
	// them, which it has committed. No member commits an action before all have it in a tail.
	From uint64
	Tail []Action
}

func (p Primary) end() uint64 { return p.From + uint64(len(p.Tail)) }

// Record is what a node keeps on disk, beside its commits and its own actions.
type Record struct {
	Change  uint64 // the last reset in which it was counted
	Primary Primary
	// Amnesic means that the node may have had later tails in that primary, and lost them.
	Amnesic bool
}

// Kind is a kind of message.
type Kind uint8

// The messages. Each that goes down the tree is followed by its answer.
const (
	Explore Kind = iota // with Candidate; it also spreads the reset
	Echo                // with Candidate and Committed: the sender is a child
	// Reconcile has Committed, as the child gave it. The shell adds the later commits as Actions.
	Reconcile
	Count   // with Census
	Install // with Primary; it is pulse 0
	Pulse
	Ack
	Data // with one action
)

// Message travels on one link.
type Message struct {
	Kind      Kind
	Change    uint64 // the sender's reset
	Candidate Candidate
	Committed uint64
	Actions   []Action
	Census    *Census
	Primary   *Primary
}

// Candidate is a node that would be the root.
type Candidate struct {
	Committed uint64
	Site      protocol.Site
}

func (c Candidate) beats(other Candidate) bool {
	return cmp.Or(cmp.Compare(c.Committed, other.Committed), cmp.Compare(other.Site, c.Site)) > 0
}

// Send is a message for a neighbour.
type Send struct {
	To protocol.Site
	Message
}

// Output is what a node wants done after one input, in the order of the fields. Writes must
// reach the disk in that order too.
type Output struct {
	// Commits are to be applied. The same write deletes any that this node has saved.
	Commits []Action
	// Save has actions of this node. They and Record, unless it is nil, are one write.
	Save   []Action
	Record *Record
	// Force, unless it is 0, is to be given to [Node.Synced] once all writes so far are durable.
	Force uint64
	Sends []Send
	// Pulses counts those that the node has started as the root.
	Pulses int
}
