package classes

import (
	"cmp"
	"maps"
	"slices"
)

// Config describes one life of a replica.
type Config struct {
	Self        Life
	Seat, Seats int  // the replica's number, and the size of the group
	Pessimistic bool // start only after def-delivery
	Reorder     bool
	Patience    int // the ticks after which a master that keeps others waiting is dropped
}

// Machine is one replica's scheduler.
type Machine struct {
	config Config

	position uint64 // counts def-deliveries
	seats    []Seat // depend only on those
	entries  map[string]*entry
	queues   queues
	early    map[uint64][]string // opt-delivered Done, by its At, which is past position

	serial  uint64 // of arrivals and of runs
	joining int    // ticks until Join is sent again
	effects []Effect
}

// New returns a machine at the start of the total order.
func New(c Config) *Machine {
	return &Machine{
		config: c, seats: make([]Seat, c.Seats),
		entries: map[string]*entry{}, queues: queues{}, early: map[uint64][]string{},
	}
}

// Take returns the effects since the last call.
func (m *Machine) Take() []Effect {
	effects := m.effects
	m.effects = nil
	return effects
}

// Pending counts the transactions that are delivered and not committed.
func (m *Machine) Pending() int { return len(m.entries) }

// OptDeliver takes a message as it arrives, and again after [Machine.TakeBack].
func (m *Machine) OptDeliver(msg Message) {
	switch e := m.entries[msg.Txn.ID]; {
	case msg.Kind == Done && msg.At <= m.position:
		m.done(msg.ID)
	case msg.Kind == Done && !slices.Contains(m.early[msg.At], msg.ID):
		m.early[msg.At] = append(m.early[msg.At], msg.ID) // a Yield may be yet to come
	case msg.Kind != Propose:
	case e != nil:
		e.stale = 0
	default:
		m.serial++
		m.advance(m.enter(Placed{Txn: msg.Txn, Rank: guessed + m.serial}))
	}
}

// TakeBack undoes nothing, since def-delivery has dealt with what conflicts. A transaction
// that is not delivered again within the patience is forgotten.
func (m *Machine) TakeBack() {
	for _, e := range m.entries {
		if !e.definitive() {
			e.stale = max(e.stale, 1)
		}
	}
}

// DefDeliver takes the next message of the total order.
func (m *Machine) DefDeliver(msg Message) {
	m.position++
	switch msg.Kind {
	case Propose:
		m.order(msg.Txn)
	case Done:
		m.done(msg.ID)
	case Yield:
		if e := m.entries[msg.ID]; e != nil && e.Master == msg.From {
			e.yielding = false
			m.place(e, false)
		}
	case Join, Drop:
		m.reseat(msg)
	case Nothing:
	}
	for _, id := range m.early[m.position] {
		m.done(id)
	}
	delete(m.early, m.position)
}

// Executed ends a run, unless that was undone.
func (m *Machine) Executed(id string, run uint64) {
	if e := m.entries[id]; e != nil && e.run == run {
		e.executed = true
		m.advance(e)
	}
}

func (m *Machine) enter(p Placed) *entry {
	e := newEntry(p.Txn)
	e.Placed, m.entries[p.Txn.ID] = p, e
	m.queues.add(e)
	return e
}

func (m *Machine) done(id string) {
	if e := m.entries[id]; e != nil {
		e.Done = true
		m.advance(e)
	}
}

func (m *Machine) order(t Txn) {
	e := m.entries[t.ID]
	if e == nil {
		m.serial++
		e = m.enter(Placed{Txn: t, Rank: guessed + m.serial})
	}
	e.Master, e.stale = m.master(e), 0
	own := e.Master == m.config.Self
	if !own { // the seats have changed since it began, and its new master may move it
		m.undo(e)
	}
	for rival := range m.queues.rivals(e) {
		if own && !rival.definitive() && rival.Rank < e.Rank {
			m.effects = append(m.effects, Effect{Op: WrongOrder, Txn: t})
			break
		}
	}
	m.place(e, own && m.config.Reorder)
}

// place puts e at the end of the total order. Work that it overtakes is undone, unless e yields.
func (m *Machine) place(e *entry, mayYield bool) {
	m.queues.remove(e)
	e.Rank = m.position
	m.queues.add(e)
	next := m.queues.heads(e)
	for rival := range m.queues.rivals(e) {
		switch {
		case rival.definitive() || rival.run == 0 || e.yielding:
		case mayYield:
			e.yielding = true
			m.multicast(Message{Kind: Yield, ID: e.Txn.ID})
		default:
			m.undo(rival)
		}
	}
	m.advance(next...)
}

func (m *Machine) undo(e *entry) {
	if e.run != 0 {
		e.run, e.executed = 0, false
		m.effects = append(m.effects, Effect{Op: Undo, Txn: e.Txn})
	}
}

// advance starts and commits what it can, beginning with some entries.
func (m *Machine) advance(todo ...*entry) {
	for ; len(todo) > 0; todo = todo[1:] {
		e := todo[0]
		if m.entries[e.Txn.ID] != e || e.yielding {
			continue
		}
		switch some, staying := m.queues.ahead(e); {
		case !some && e.definitive() && (e.Done || e.executed):
			m.effects = append(m.effects, Effect{Op: Commit, Txn: e.Txn})
			if e.Master == m.config.Self && !e.Done {
				m.multicast(Message{Kind: Done, ID: e.Txn.ID, At: m.position})
			}
			todo = append(todo, m.forget(e)...)
		case !staying && e.run == 0 && m.executes(e):
			m.serial++
			e.run = m.serial
			m.effects = append(m.effects, Effect{Op: Start, Txn: e.Txn, Run: e.run})
		}
	}
}

// executes reports whether it is up to this replica to execute e now.
func (m *Machine) executes(e *entry) bool {
	if e.definitive() {
		return e.Master == m.config.Self || e.Master == 0
	}
	return !m.config.Pessimistic && m.master(e) == m.config.Self
}

func (m *Machine) forget(e *entry) (next []*entry) {
	delete(m.entries, e.Txn.ID)
	m.queues.remove(e)
	return m.queues.heads(e)
}

func (m *Machine) multicast(msg Message) {
	msg.From = m.config.Self
	m.effects = append(m.effects, Effect{Op: Multicast, Message: msg})
}

func (m *Machine) byRank() []*entry {
	return slices.SortedFunc(maps.Values(m.entries), func(a, b *entry) int { return cmp.Compare(a.Rank, b.Rank) })
}
