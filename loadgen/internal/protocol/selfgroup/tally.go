package selfgroup

import "slices"

// Path is how a party came to know that a transaction commits.
type Path uint8

// The paths, from best to worst.
const (
	Fast    Path = iota // all replicas agreed at once: one round trip
	Queued              // all agreed, but some had to wait for a lock first
	Ordered             // it took a group's log, or a second question
)

// Tally works out a transaction's outcome from what a party hears. It is all the
// state that an initiator has.
type Tally struct {
	txn      *Txn
	replicas int
	heard    []ballots  // by step
	votes    []*Message // by step; nil until known
	path     Path
}

// NewTally returns a tally for groups of so many replicas.
func NewTally(t *Txn, replicas int) *Tally {
	return &Tally{txn: t, replicas: replicas, heard: make([]ballots, len(t.Plan)), votes: make([]*Message, len(t.Plan))}
}

// Hear takes a ballot, a vote or an outcome, and ignores other messages.
func (t *Tally) Hear(m *Message) {
	i := t.txn.step(m.Group)
	switch {
	case m.Kind == Ballot && t.heard[i].add(m) && t.votes[i] == nil:
		if t.votes[i] = t.heard[i].vote(t.replicas, t.replicas); m.Waited {
			t.path = max(t.path, Queued)
		}
	case m.Kind == Outcome && !m.Yes:
		t.votes[i] = m // the group may have voted yes, but another has not
	case (m.Kind == Vote || m.Kind == Outcome) && t.votes[i] == nil:
		t.votes[i], t.path = m, Ordered
	}
}

// Outcome reports whether the transaction commits, if that is known.
func (t *Tally) Outcome() (commit, known bool) {
	if slices.ContainsFunc(t.votes, func(v *Message) bool { return v != nil && !v.Yes }) {
		return false, true
	}
	known = !slices.Contains(t.votes, nil)
	return known, known
}

// Path is for a transaction that commits.
func (t *Tally) Path() Path { return t.path }

// Saw returns the rows that a step of a committed transaction read.
func (t *Tally) Saw(step int) []Row { return t.votes[step].Saw }
