package classes

import (
	"cmp"
	"iter"
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// guessed is added to the rank of a transaction that is only opt-delivered.
const guessed = 1 << 63

// Placed is the part of a pending transaction's state that a snapshot holds.
type Placed struct {
	Txn    Txn
	Rank   uint64 // the def-delivery that gave it its place; or guessed, and its arrival
	Master Life   // fixed at def-delivery, until it is dropped
	Done   bool   // its master has committed it
}

// entry is a transaction that is not committed here.
type entry struct {
	Placed
	ops      []workload.Op
	run      uint64 // of its execution here, or 0. Nothing conflicting is then ahead, unless it is yielding.
	executed bool   // that run is over
	yielding bool   // this replica's Yield is on its way; run is 0
	stale    int    // 0, or 1 more than the ticks since its opt-delivery was taken back
	waited   int    // ticks in which only its master was missing
}

func newEntry(t Txn) *entry {
	e := &entry{Placed: Placed{Txn: t}}
	for _, step := range t.Plan {
		e.ops = append(e.ops, step.Ops...)
	}
	return e
}

func (e *entry) definitive() bool { return e.Rank < guessed }

type claim struct {
	*entry
	write bool
}

// queues holds the claims on each class, by rank.
type queues map[int][]claim

func (q queues) add(e *entry) {
	for _, op := range e.ops {
		i, _ := slices.BinarySearchFunc(q[op.Key], e, func(c claim, e *entry) int { return cmp.Compare(c.Rank, e.Rank) })
		q[op.Key] = slices.Insert(q[op.Key], i, claim{e, op.Write})
	}
}

func (q queues) remove(e *entry) {
	for _, op := range e.ops {
		if q[op.Key] = slices.DeleteFunc(q[op.Key], func(c claim) bool { return c.entry == e }); len(q[op.Key]) == 0 {
			delete(q, op.Key)
		}
	}
}

// rivals yields the entries that conflict with e, some perhaps twice.
func (q queues) rivals(e *entry) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for _, op := range e.ops {
			for _, c := range q[op.Key] {
				if c.entry != e && (c.write || op.Write) && !yield(c.entry) {
					return
				}
			}
		}
	}
}

// ahead reports whether a rival is ahead of e, and whether one of those is not yielding.
func (q queues) ahead(e *entry) (some, staying bool) {
	for _, op := range e.ops {
		for _, c := range q[op.Key] {
			if c.entry == e {
				break
			}
			if c.write || op.Write {
				if some = true; !c.yielding {
					return true, true
				}
			}
		}
	}
	return some, false
}

// heads returns the entries that may be able to move in e's classes.
func (q queues) heads(e *entry) (heads []*entry) {
	for _, op := range e.ops {
		for _, c := range q[op.Key] {
			if heads = append(heads, c.entry); c.write && !c.yielding {
				break
			}
		}
	}
	return heads
}
