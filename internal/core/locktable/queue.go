package locktable

import "slices"

// Acquire asks for a lock, or for an upgrade, for a working owner that is not
// waiting already. Unless it is granted at once, the owner waits until it is
// Granted, Wounded or Cascaded, or until Cancel or Abort.
func (t *Table[ID]) Acquire(id ID, key string, exclusive bool) (granted bool, err error) {
	o := t.owners[id]
	if o == nil || o.state != working || o.wait != nil {
		return false, ErrState
	}
	if exclusive && len(t.scanners) > 0 {
		t.imply(key)
	}
	l := t.locks[key]
	had := l.heldBy(o)
	if (had == nil || had.implied) && !t.fits(o, len(key)+LockSize) {
		return false, ErrTooLarge
	}
	if had != nil && had.implied {
		had.implied = false
		o.size += len(key) + LockSize
	}
	if had != nil && (had.exclusive || !exclusive) {
		return true, nil
	}
	if l == nil {
		l = t.newLock(key)
	}
	if exclusive {
		t.index.add(l)
	}
	r := &hold[ID]{owner: o, lock: l, exclusive: exclusive}
	place, _ := slices.BinarySearchFunc(l.queue, o.txn, func(w *hold[ID], txn Txn) int { return w.owner.txn.compare(txn) })
	if r.meetsSibling(place) {
		return false, ErrSameTransaction
	}
	if granted = (place == 0 || had != nil) && r.grantable(); granted {
		t.grant(r)
	} else {
		o.wait = r
		l.queue = slices.Insert(l.queue, place, r)
		t.breakPairs(r)
	}
	if len(l.queue) > 0 {
		t.touch(l)
	}
	t.run()
	return granted, nil
}

// Cancel takes an owner out of the queue in which it waits, if any.
func (t *Table[ID]) Cancel(id ID) {
	if o := t.owners[id]; o != nil {
		t.dequeue(o)
		t.run()
	}
}

// Wound answers Contested. It takes the owner's locks away if it is still
// working and still keeps an older owner waiting. One that has voted early
// cannot give them up by itself, and is Challenged instead, once.
func (t *Table[ID]) Wound(id ID) {
	o := t.owners[id]
	if o == nil {
		return
	}
	o.contested = false
	switch {
	case !o.woundable() || !slices.ContainsFunc(o.holds, (*hold[ID]).blocksOlder):
	case o.state == prepared:
		o.challenged = true
		t.emit(Challenged, o)
	default:
		t.lose(o, Wounded)
		t.run()
	}
}

// woundable reports whether o's transaction may be waiting for a lock.
func (o *owner[ID]) woundable() bool {
	return o.state == working || o.early && !o.lent && !o.challenged && (o.state == holding || o.state == prepared)
}

// meetsSibling reports whether request r, which would go at place in the queue,
// conflicts with a branch of its own transaction. That branch keeps its locks
// until r's work is over, and borrowing from it would be a cycle.
func (r *hold[ID]) meetsSibling(place int) bool {
	sibling := func(h *hold[ID]) bool { return h.owner.txn == r.owner.txn && !h.owner.recovered && h.conflicts(r) }
	rest := r.lock.queue[place:]
	for len(rest) > 0 && rest[0].owner.txn == r.owner.txn {
		if rest[0].conflicts(r) {
			return true
		}
		rest = rest[1:]
	}
	return slices.ContainsFunc(r.lock.holders, sibling) || slices.ContainsFunc(r.lock.chain, sibling)
}

// grantable reports whether only the queue can stand in request r's way. The
// newest write speaks for the chain: doom spreads to later writes, and nothing
// but a recovered write follows a recovered one.
func (r *hold[ID]) grantable() bool {
	if w := r.lock.newest(); w != nil && (r.owner.noBorrow || !w.owner.lending()) {
		return false
	}
	return !slices.ContainsFunc(r.lock.holders, r.conflicts)
}

func (t *Table[ID]) grant(r *hold[ID]) {
	o, l := r.owner, r.lock
	if had := l.heldBy(o); had != nil {
		had.exclusive = true
		return
	}
	l.holders = append(l.holders, r)
	o.holds = append(o.holds, r)
	o.size += len(l.key) + LockSize
	o.borrow(l)
}

// borrow makes o depend on the newest write in l's chain, if there is one.
func (o *owner[ID]) borrow(l *lock[ID]) {
	if w := l.newest(); w != nil && !slices.Contains(o.lenders, w.owner) {
		o.lenders = append(o.lenders, w.owner)
		w.owner.borrowers = append(w.owner.borrowers, o)
	}
}

// settle grants what can be granted, and reports who stands in an older
// owner's way.
func (t *Table[ID]) settle(l *lock[ID]) {
	admit := func(r *hold[ID]) {
		r.owner.wait = nil
		t.grant(r)
		t.emit(Granted, r.owner)
	}
	n := 0
	for ; n < len(l.queue) && l.queue[n].grantable(); n++ {
		admit(l.queue[n])
	}
	l.queue = slices.Delete(l.queue, 0, n)
	if len(l.holders) == 1 {
		if r := l.holders[0].owner.wait; r != nil && r.lock == l && r.grantable() {
			l.queue = without(l.queue, r)
			admit(r)
		}
	}
	if len(l.queue) > 0 {
		for _, h := range l.holders {
			if o := h.owner; o.woundable() && !o.contested && h.blocksOlder() {
				o.contested = true
				t.emit(Contested, o)
			}
		}
	} else if len(l.holders) == 0 && len(l.chain) == 0 {
		delete(t.locks, l.key)
		t.index.remove(l)
	}
}

func (h *hold[ID]) blocksOlder() bool {
	for _, r := range h.lock.queue {
		if !r.owner.older(h.owner) {
			break
		}
		if r.conflicts(h) {
			return true
		}
	}
	return false
}

// breakPairs ends the deadlocks of two that the queued request r has made.
func (t *Table[ID]) breakPairs(r *hold[ID]) {
	o := r.owner
	var younger []*owner[ID]
	for _, h := range r.lock.holders {
		theirs := h.owner.wait
		if theirs == nil || !h.conflicts(r) {
			continue
		}
		if mine := theirs.lock.heldBy(o); mine == nil || !mine.conflicts(theirs) {
			continue
		}
		if h.owner.older(o) {
			t.lose(o, Wounded)
			return
		}
		younger = append(younger, h.owner)
	}
	for _, y := range younger {
		t.lose(y, Wounded)
	}
}

func (t *Table[ID]) dequeue(o *owner[ID]) {
	if r := o.wait; r != nil {
		o.wait = nil
		r.lock.queue = without(r.lock.queue, r)
		t.touch(r.lock)
	}
}
