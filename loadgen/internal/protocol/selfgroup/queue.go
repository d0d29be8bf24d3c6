package selfgroup

import (
	"cmp"
	"slices"
)

// claim is a transaction's place in the queue of one key.
type claim struct {
	*entry
	write bool
}

// queues holds the claims of each key, earliest stamp first. An entry that has cast a
// yes holds its locks, and no claim that conflicts with one of its own is ahead of it.
type queues map[int][]claim

func byStamp(a, b *entry) int {
	return cmp.Or(cmp.Compare(a.txn.Stamp, b.txn.Stamp), cmp.Compare(a.txn.ID, b.txn.ID))
}

// overtaken reports whether a later transaction holds a lock that e needs.
func (q queues) overtaken(e *entry) bool {
	for _, op := range e.ops {
		for _, c := range q[op.Key] {
			if c.ballot != nil && (c.write || op.Write) && byStamp(e, c.entry) < 0 {
				return true
			}
		}
	}
	return false
}

func (q queues) add(e *entry) {
	for _, op := range e.ops {
		i, _ := slices.BinarySearchFunc(q[op.Key], e, func(c claim, e *entry) int { return byStamp(c.entry, e) })
		q[op.Key] = slices.Insert(q[op.Key], i, claim{e, op.Write})
	}
}

// free reports whether nothing that conflicts is ahead of e.
func (q queues) free(e *entry) bool {
	for _, op := range e.ops {
		for _, c := range q[op.Key] {
			if c.entry == e {
				break
			} else if c.write || op.Write {
				return false
			}
		}
	}
	return true
}

// remove takes e's claims out, if it has any, and returns the entries that may be free now.
func (q queues) remove(e *entry) (next []*entry) {
	for _, op := range e.ops {
		rest := slices.DeleteFunc(q[op.Key], func(c claim) bool { return c.entry == e })
		if q[op.Key] = rest; len(rest) == 0 {
			delete(q, op.Key)
		}
		for _, c := range rest {
			if next = append(next, c.entry); c.write {
				break
			}
		}
	}
	return next
}
