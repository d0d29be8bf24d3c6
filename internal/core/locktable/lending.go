package locktable

import "slices"

// Early reports whether a working owner should prepare before its transaction's work is
// over. If so, its Prepare lends nothing, and it can be wounded until it is told to Lend.
//
// It should not if it has a range, or a lock under which it wrote nothing, since a record
// does not bring those back after a restart. Nor if an older owner waits for it already.
func (t *Table[ID]) Early(id ID) bool {
	o := t.owners[id]
	if o == nil || o.state != working || o.wait != nil {
		return false
	}
	o.early = o.ranges == nil &&
		!slices.ContainsFunc(o.holds, func(h *hold[ID]) bool { return !h.wrote || h.blocksOlder() })
	return o.early
}

// Prepare ends the work of an owner that is not waiting. From now on it is not
// wounded, unless it is Early. MayVote follows at once, or when its lenders have committed.
func (t *Table[ID]) Prepare(id ID) error {
	o := t.owners[id]
	if o == nil || o.state != working || o.wait != nil {
		return ErrState
	}
	o.state = holding
	if len(o.lenders) == 0 || t.config.Mode != Hold && len(o.lenders) <= MaxAfter && t.shallow(o) {
		t.mayVote(o)
	}
	t.run()
	return nil
}

// shallow reports whether o is within the depth limit. Depths fall as lenders
// commit, so a remembered one can only be too high, and is measured again only
// if that matters.
func (t *Table[ID]) shallow(o *owner[ID]) bool {
	for _, l := range o.lenders {
		o.depth = max(o.depth, l.depth+1)
	}
	if o.depth > t.config.MaxDepth {
		t.walks++
		t.measure(o)
	}
	return o.depth <= t.config.MaxDepth
}

func (t *Table[ID]) measure(o *owner[ID]) int {
	if o.walk != t.walks {
		o.walk, o.depth = t.walks, 0
		for _, l := range o.lenders {
			o.depth = max(o.depth, t.measure(l)+1)
		}
	}
	return o.depth
}

// mayVote numbers o. Nobody gets its locks earlier than this, so on every key
// the numbers rise in the order of the writes.
func (t *Table[ID]) mayVote(o *owner[ID]) {
	t.order++
	o.state, o.order = prepared, t.order
	e := Effect[ID]{Kind: MayVote, Owner: o.id, Order: o.order, Writes: o.writes()}
	for _, l := range o.lenders {
		e.After = append(e.After, l.id)
	}
	e.Lends = t.config.Mode != Off && !t.eager(o)
	t.effects = append(t.effects, e)
	if t.eager(o) && !t.config.InPlace {
		t.lend(o)
	}
}

// eager reports whether o lends without waiting for opt-commit.
func (t *Table[ID]) eager(o *owner[ID]) bool { return t.config.Mode == Eager && !o.early }

// Lend reports opt-commit. It does nothing unless the owner is prepared and may lend.
func (t *Table[ID]) Lend(id ID) {
	if o := t.owners[id]; o != nil && o.state == prepared {
		t.lend(o)
		t.run()
	}
}

func (t *Table[ID]) lend(o *owner[ID]) {
	if t.config.Mode == Off || o.noLend || o.lent || o.doomed {
		return
	}
	o.lent = true
	if o.hasLocks() {
		t.emit(Released, o)
	}
	t.dropRanges(o)
	for _, h := range o.holds {
		h.lock.holders = without(h.lock.holders, h)
		if h.wrote {
			h.lock.chain = append(h.lock.chain, h)
		}
		t.touch(h.lock)
	}
	o.holds = slices.DeleteFunc(o.holds, func(h *hold[ID]) bool { return !h.wrote })
}

// Commit reports the definitive commit of a prepared owner. Apply follows at
// once, or when those before it have been applied. A repeat does nothing.
func (t *Table[ID]) Commit(id ID) error {
	o := t.owners[id]
	switch {
	case o == nil || o.state == committed:
		return nil
	case o.state != prepared:
		return ErrState
	}
	o.state = committed
	if o.doomed {
		t.emit(Contradicted, o)
	}
	if t.advance(o); o.state == committed {
		t.lend(o) // opt-commit may have been lost, and nobody else need wait
	}
	t.run()
	return nil
}

// advance lets o vote or be applied, if it was waiting for that and now may.
func (t *Table[ID]) advance(o *owner[ID]) {
	if len(o.lenders) > 0 || o.doomed {
		return
	}
	// Recovered owners may have no lenders, only places in chains.
	behind := func(h *hold[ID]) bool { return h.lock.chain[0] != h }
	switch {
	case o.state == holding:
		t.mayVote(o)
	case o.state == committed && (!o.recovered || !slices.ContainsFunc(o.holds, behind)):
		t.effects = append(t.effects, Effect[ID]{Kind: Apply, Owner: o.id, Writes: o.writes()})
		t.remove(o)
	}
}

// Abort ends an owner that has not committed, and cascades to its borrowers.
// A repeat does nothing.
func (t *Table[ID]) Abort(id ID) error {
	o := t.owners[id]
	switch {
	case o == nil:
		return nil
	case o.state == committed:
		return ErrState
	}
	t.cascade(o)
	t.remove(o)
	t.run()
	return nil
}

func (t *Table[ID]) cascade(lender *owner[ID]) {
	borrowers := lender.borrowers
	lender.borrowers = nil
	for _, b := range borrowers {
		b.lenders = without(b.lenders, lender)
		switch {
		case b.doomed || b.state == lost: // by way of another lender
		case b.state == working || b.state == holding:
			t.lose(b, Cascaded)
		default:
			b.doomed = true
			if b.state == committed {
				t.emit(Contradicted, b)
			} else {
				t.emit(Doomed, b)
			}
			t.cascade(b)
		}
	}
}

// lose ends the work of an owner that has not voted, and so has not lent.
func (t *Table[ID]) lose(o *owner[ID], why Kind) {
	o.state = lost
	t.emit(why, o)
	if t.config.InPlace {
		t.dequeue(o)
	} else {
		t.free(o)
	}
}

func (t *Table[ID]) remove(o *owner[ID]) {
	o.state = gone
	delete(t.owners, o.id)
	t.free(o)
}

// free cuts o loose from every lock and every other owner.
func (t *Table[ID]) free(o *owner[ID]) {
	t.dequeue(o)
	if o.hasLocks() && !o.lent {
		t.emit(Released, o)
	}
	t.dropRanges(o)
	for _, h := range o.holds {
		l := h.lock
		if !o.lent {
			l.holders = without(l.holders, h)
		} else if l.chain = without(l.chain, h); o.recovered && len(l.chain) > 0 {
			t.ready = append(t.ready, l.chain[0].owner)
		}
		t.touch(l)
	}
	for _, l := range o.lenders {
		l.borrowers = without(l.borrowers, o)
	}
	for _, b := range o.borrowers {
		b.lenders = without(b.lenders, o)
		t.ready = append(t.ready, b)
	}
	o.holds, o.lenders, o.borrowers, o.size = nil, nil, nil, 0
}

// Recover adds a prepared owner from its record. Records must come in rising
// order, and before any other use of their keys. The owner guards its writes
// until its outcome arrives, and lends nothing. Its abort does not cascade: the
// record does not tell a borrower from one that came after the abort. InPlace it does,
// since there an aborted record is gone before the next owner has the key.
func (t *Table[ID]) Recover(id ID, order uint64, writes []Write) error {
	if t.owners[id] != nil || order <= t.order {
		return ErrState
	}
	seen := make(map[string]bool, len(writes))
	for _, w := range writes {
		l := t.locks[w.Key]
		scanned := slices.ContainsFunc(t.scanners, func(o *owner[ID]) bool { return o.ranges.has(w.Key) })
		if seen[w.Key] || scanned || l != nil && (len(l.holders) > 0 || !l.newest().owner.recovered) {
			return ErrState
		}
		seen[w.Key] = true
	}
	o := &owner[ID]{id: id, standing: standing{state: prepared, lent: true, recovered: true, order: order}}
	for _, w := range writes {
		h := &hold[ID]{owner: o, lock: t.lockFor(w.Key), exclusive: true, wrote: true, value: w.Value}
		t.index.add(h.lock)
		if t.config.InPlace {
			o.borrow(h.lock)
		}
		h.lock.chain = append(h.lock.chain, h)
		o.holds = append(o.holds, h)
	}
	t.owners[id], t.order = o, order
	return nil
}
