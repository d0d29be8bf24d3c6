package classes

import (
	"cmp"
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// Seat is a replica's right to be a master.
type Seat struct {
	Holder Life
	Since  uint64 // the def-delivery of its Join
}

// Seated reports whether this replica can be a master.
func (m *Machine) Seated() bool { return m.seats[m.config.Seat].Holder == m.config.Self }

// master returns the holder of the seat of e's lowest class, or of the next that is taken.
func (m *Machine) master(e *entry) Life {
	lowest := slices.MinFunc(e.ops, func(a, b workload.Op) int { return cmp.Compare(a.Key, b.Key) }).Key
	for i := range m.seats {
		if holder := m.seats[(lowest+i)%len(m.seats)].Holder; holder != 0 {
			return holder
		}
	}
	return 0
}

func (m *Machine) reseat(msg Message) {
	seat := &m.seats[msg.Seat]
	old := seat.Holder
	switch {
	case msg.Kind == Join && msg.From != old:
		*seat = Seat{msg.From, m.position}
	case msg.Kind == Drop && msg.At == seat.Since:
		*seat = Seat{}
	default:
		return
	}
	all := m.byRank()
	for _, e := range all {
		if e.Master == old {
			e.Master, e.yielding = 0, false
		}
		if old == m.config.Self { // its Yields are void, and with them what it began past those
			m.undo(e)
		}
	}
	m.advance(all...)
}

// Tick lets time pass.
func (m *Machine) Tick() {
	if m.joining--; m.Seated() {
		m.joining = 0
	} else if m.joining <= 0 {
		m.joining = m.config.Patience
		m.multicast(Message{Kind: Join, Seat: m.config.Seat})
	}
	late := map[Life]bool{}
	for _, e := range m.byRank() {
		if e.stale > 0 {
			e.stale++
		}
		if e.stale > m.config.Patience {
			m.undo(e)
			m.advance(m.forget(e)...)
		} else if some, _ := m.queues.ahead(e); !some && e.definitive() && !m.executes(e) {
			e.waited++
			late[e.Master] = late[e.Master] || e.waited%m.config.Patience == 0
		}
	}
	for i, seat := range m.seats {
		if late[seat.Holder] {
			m.multicast(Message{Kind: Drop, Seat: i, At: seat.Since})
		}
	}
}

// Snapshot can stand for the def-deliveries so far, along with the transactions that
// the replica has committed.
type Snapshot struct {
	Position uint64
	Seats    []Seat
	Pending  []Placed
}

// Snapshot returns the def-delivered state.
func (m *Machine) Snapshot() Snapshot {
	s := Snapshot{Position: m.position, Seats: slices.Clone(m.seats)}
	for _, e := range m.byRank() {
		if e.definitive() {
			s.Pending = append(s.Pending, e.Placed)
		}
	}
	return s
}

// Restore replaces the state with one from later in the total order. The replica may be
// told to commit a transaction that it has committed before, and must then do nothing.
func (m *Machine) Restore(s Snapshot) {
	for _, e := range m.byRank() {
		m.undo(e)
	}
	old := m.entries
	m.position, m.seats = s.Position, slices.Clone(s.Seats)
	m.entries, m.queues, m.early = map[string]*entry{}, queues{}, map[uint64][]string{}
	for _, p := range s.Pending {
		e, before := m.enter(p), old[p.Txn.ID]
		e.yielding = before != nil && before.yielding && before.Rank == p.Rank && p.Master == m.config.Self
	}
	m.advance(m.byRank()...)
}
