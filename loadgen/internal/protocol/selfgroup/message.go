package selfgroup

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// Txn is one attempt. Its plan's participants are groups.
type Txn struct {
	ID        string
	Initiator int
	Stamp     time.Duration
	Plan      workload.Plan
}

// step returns the index of a group's step, or -1.
func (t *Txn) step(group int) int {
	return slices.IndexFunc(t.Plan, func(s workload.Step) bool { return s.Participant == group })
}

// Row is the state of a key. Version counts its committed writes.
type Row struct {
	Version uint64
	Amount  int64
	Writer  string
}

// Kind is a kind of message.
type Kind uint8

// The kinds.
const (
	Request Kind = iota // from the initiator, which repeats it to ask
	Ask                 // from a replica that has waited long
	Ballot              // of one replica
	Vote                // of a group
	Outcome             // of the transaction, as a replica of Group knows it
	Close               // in a log only: wait for no more ballots
)

// Message is what parties send, log and store. Nobody changes one.
type Message struct {
	Kind           Kind
	Txn            *Txn
	Group, Replica int // of the sender
	Yes            bool
	Waited         bool  // of a ballot: for a lock
	Saw            []Row // with Yes: for each op of Group's step
}

// ToInitiator is the address of a transaction's initiator. Any other is a group.
const ToInitiator = -1

// Envelope is a message for the initiator, or for every replica of a group.
type Envelope struct {
	To int
	*Message
}

// ballots holds at most one from each replica of a group.
type ballots []*Message

// add reports whether m is the first from its replica.
func (b *ballots) add(m *Message) bool {
	if b.has(m.Replica) {
		return false
	}
	*b = append(*b, m)
	return true
}

func (b ballots) has(replica int) bool {
	return slices.ContainsFunc(b, func(m *Message) bool { return m.Replica == replica })
}

// best returns the yes that most ballots share, and their number.
func (b ballots) best() (yes *Message, count int) {
	for _, m := range b {
		n := 0
		for _, other := range b {
			if m.Yes && other.Yes && slices.Equal(m.Saw, other.Saw) {
				n++
			}
		}
		if n > count {
			yes, count = m, n
		}
	}
	return yes, count
}

// vote returns yes if enough ballots agree, no if a majority never can, and otherwise nil.
func (b ballots) vote(enough, replicas int) *Message {
	switch yes, count := b.best(); {
	case count >= enough:
		return &Message{Kind: Vote, Txn: yes.Txn, Group: yes.Group, Yes: true, Saw: yes.Saw}
	case count+replicas-len(b) < majority(replicas):
		return &Message{Kind: Vote, Txn: b[0].Txn, Group: b[0].Group}
	}
	return nil
}

func majority(replicas int) int { return replicas/2 + 1 }
