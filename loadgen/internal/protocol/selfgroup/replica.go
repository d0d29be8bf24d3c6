package selfgroup

import (
	"maps"
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// Output is what a replica wants done.
type Output struct {
	// Send goes out at once. Log is for the group's log: it is enough that the leader heeds it.
	Send []Envelope
	Log  []*Message
	// Store replaces the record of each transaction, in this order. It may be put off
	// until there is something in Forced, which waits until all records so far are synced.
	Store  []*Message
	Forced []Envelope
}

// Replica is one replica of a group.
type Replica struct {
	group, index, replicas int

	rows     map[int]Row         // the newest write of each key among finished
	finished map[string]*Message // outcomes
	active   map[string]*entry   // none is also finished
	queues   queues
	// wary is set while a replica seems to be away, so that ballots go to the log at once.
	wary bool
	out  Output
}

// entry is a transaction whose outcome the replica does not know.
type entry struct {
	*Tally
	own    int // the index of this group's step
	ops    []workload.Op
	ballot *Message // this replica's; nil while it waits for locks
	idle   int      // ticks with something to wait for from others
	fallback
}

// NewReplica returns a replica with the records that it had stored.
func NewReplica(group, index, replicas int, records []*Message) *Replica {
	r := &Replica{
		group: group, index: index, replicas: replicas,
		rows: map[int]Row{}, finished: map[string]*Message{}, active: map[string]*entry{}, queues: queues{},
	}
	for _, m := range records {
		if m.Kind == Outcome {
			r.apply(m)
			continue
		}
		e := r.newEntry(m.Txn)
		if e.ballot = m; m.Yes {
			r.queues.add(e)
		}
	}
	return r
}

// Take returns the output since the last call.
func (r *Replica) Take() Output {
	out := r.out
	r.out = Output{}
	return out
}

// Hear takes a message from the network. A replica hears its own ballot that way too.
func (r *Replica) Hear(m *Message) {
	_, met := r.active[m.Txn.ID]
	e := r.enter(m)
	switch {
	case m.Kind == Request && (met || e == nil):
		r.answer(m.Txn, ToInitiator)
	case m.Kind == Ask:
		r.answer(m.Txn, m.Group)
	case e != nil:
		e.Hear(m)
		if m.Kind == Ballot && m.Group == r.group {
			r.weigh(e, m)
		}
		r.settle(e)
	}
}

// enter returns the entry of m's transaction, or nil if that is finished. A new one
// is executed as soon as it can be.
func (r *Replica) enter(m *Message) *entry {
	if e := r.active[m.Txn.ID]; e != nil || r.finished[m.Txn.ID] != nil {
		return e
	}
	e := r.newEntry(m.Txn)
	switch {
	case m.Kind == Outcome && (m.Group == r.group || !m.Yes): // it ends in this step
	case r.queues.overtaken(e):
		r.cast(e, &Message{})
	default:
		r.queues.add(e)
		r.execute(e, false)
	}
	return e
}

func (r *Replica) newEntry(t *Txn) *entry {
	own := t.step(r.group)
	e := &entry{Tally: NewTally(t, r.replicas), own: own, ops: t.Plan[own].Ops}
	r.active[t.ID] = e
	return e
}

func (r *Replica) execute(e *entry, waited bool) {
	if e.ballot != nil || !r.queues.free(e) {
		return
	}
	saw := make([]Row, len(e.ops))
	for i, op := range e.ops {
		saw[i] = r.rows[op.Key]
	}
	r.cast(e, &Message{Yes: true, Waited: waited, Saw: saw})
}

func (r *Replica) cast(e *entry, m *Message) {
	m.Kind, m.Txn, m.Group, m.Replica = Ballot, e.txn, r.group, r.index
	e.ballot = m
	r.out.Store = append(r.out.Store, m)
	r.out.Forced = append(r.out.Forced, toAll(m)...)
}

func toAll(m *Message) []Envelope {
	all := []Envelope{{ToInitiator, m}}
	for _, step := range m.Txn.Plan {
		all = append(all, Envelope{step.Participant, m})
	}
	return all
}

// answer repeats the most that the replica knows.
func (r *Replica) answer(t *Txn, to int) {
	switch e := r.active[t.ID]; {
	case e == nil:
		r.out.Send = append(r.out.Send, Envelope{to, r.finished[t.ID]})
	case e.votes[e.own] != nil:
		r.out.Send = append(r.out.Send, Envelope{to, e.votes[e.own]})
	case e.ballot != nil:
		r.out.Forced = append(r.out.Forced, Envelope{to, e.ballot})
	}
}

// settle finishes e if its outcome is known.
func (r *Replica) settle(e *entry) {
	commit, known := e.Outcome()
	own := e.votes[e.own]
	if !known && (own == nil || own.Kind != Outcome) {
		return
	}
	outcome := &Message{Kind: Outcome, Txn: e.txn, Group: r.group, Yes: commit || !known}
	if outcome.Yes {
		outcome.Saw = own.Saw
	}
	if len(e.logged) > 0 && (own == nil || own.Kind != Outcome) {
		r.out.Log = append(r.out.Log, outcome) // which spares a replica that was away the question
	}
	r.apply(outcome)
	r.out.Store = append(r.out.Store, outcome)
	delete(r.active, e.txn.ID)
	for _, next := range r.queues.remove(e) {
		r.execute(next, true)
	}
}

// apply takes outcomes in any order, since a write names the version that it replaces.
func (r *Replica) apply(outcome *Message) {
	t := outcome.Txn
	if r.finished[t.ID] = outcome; !outcome.Yes {
		return
	}
	for i, op := range t.Plan[t.step(r.group)].Ops {
		if old := outcome.Saw[i]; op.Write && old.Version >= r.rows[op.Key].Version {
			r.rows[op.Key] = Row{old.Version + 1, old.Amount + op.Add, t.ID}
		}
	}
}

// Row returns the committed state of a key.
func (r *Replica) Row(key int) Row { return r.rows[key] }

// Unfinished counts the transactions whose outcomes the replica waits for.
func (r *Replica) Unfinished() int { return len(r.active) }

// entries returns the active ones, in an order that does not depend on the map's.
func (r *Replica) entries() []*entry { return slices.SortedFunc(maps.Values(r.active), byStamp) }
