package classes

import "github.com/optcommit/optcommit/loadgen/internal/workload"

// Life names a replica from one start to the next. Zero is nobody.
type Life uint64

// Txn is a procedure. The keys of its plan are its classes.
type Txn struct {
	ID     string
	Plan   workload.Plan
	Caller uint64 // whom to answer
}

// Kind is a kind of message.
type Kind uint8

// The kinds.
const (
	Propose Kind = iota // Txn, from a client
	Done                // its master has committed ID, after At def-deliveries
	Yield               // ID moves here, if From is still its master
	Join                // From takes Seat
	Drop                // Seat is free, if it was taken at def-delivery At
	Nothing             // only counts as a def-delivery
)

// Message is what is multicast.
type Message struct {
	Kind Kind
	Txn  Txn
	From Life
	ID   string
	Seat int
	At   uint64
}

// Op is a kind of effect.
type Op uint8

// The effects.
const (
	// Start executes Txn on the committed state, and keeps its writes aside. Call
	// [Machine.Executed] with Run when that is over.
	Start Op = iota
	// Undo drops those writes.
	Undo
	// Commit applies them. If there are none, it executes Txn first.
	Commit
	Multicast
	// WrongOrder is for counting: at its master, Txn has overtaken one that conflicts.
	WrongOrder
)

// Effect is something that the machine wants done.
type Effect struct {
	Op      Op
	Txn     Txn
	Run     uint64
	Message Message
}
