package locktable

import (
	"cmp"
	"math"
	"slices"
)

// Ready reports that a prepared owner's writes are complete in a store that writes in
// place. That is when Eager lends there.
func (t *Table[ID]) Ready(id ID) {
	if o := t.owners[id]; o != nil && t.eager(o) {
		t.Lend(id)
	}
}

// Recall begins the abort of an owner in a table that is InPlace. The owner stops waiting
// and lending, and its borrowers fail, but no lock is freed. So the driver can undo the
// owners that Recall returns, in that order, before it calls Abort: those that may have
// written over the owner's writes, newest first, and last the owner itself.
func (t *Table[ID]) Recall(id ID) ([]ID, error) {
	o := t.owners[id]
	switch {
	case !t.config.InPlace || o != nil && o.state == committed:
		return nil, ErrState
	case o == nil:
		return nil, nil
	case o.state == prepared:
		o.doomed = true
		t.cascade(o)
	default:
		o.state = lost
		t.dequeue(o)
	}
	t.run()
	return mapped(o.withOverwriters(), func(w *owner[ID]) ID { return w.id }), nil
}

// withOverwriters goes by the chains, since a cascade cuts borrowers from their lenders.
func (o *owner[ID]) withOverwriters() []*owner[ID] {
	found, seen := []*owner[ID]{o}, map[*owner[ID]]bool{o: true}
	for i := 0; i < len(found); i++ {
		if !found[i].lent {
			continue
		}
		for _, h := range found[i].holds {
			l := h.lock
			for _, later := range slices.Concat(l.chain[slices.Index(l.chain, h):], l.holders) {
				if later.exclusive && !seen[later.owner] {
					found, seen[later.owner] = append(found, later.owner), true
				}
			}
		}
	}
	place := func(w *owner[ID]) uint64 { return cmp.Or(w.order, math.MaxUint64) } // one with no number is newest
	slices.SortStableFunc(found, func(a, b *owner[ID]) int { return cmp.Compare(place(b), place(a)) })
	return found
}
