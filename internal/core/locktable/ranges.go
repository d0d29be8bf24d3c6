package locktable

import "slices"

// ranges are an owner's range locks.
type ranges struct {
	// read is what its scans have read. The owner holds every busy lock in there.
	read spans
	// scan is the one under way, or nil.
	scan *scan
}

type scan struct {
	all, rest Span // rest is what NextStretch has not returned yet
	// locked is where no lock becomes busy unless the owner holds it. Those that were
	// busy before, the owner has to acquire.
	locked         Span
	reverse, whole bool
}

func (r *ranges) has(key string) bool {
	return r.read.has(key) || r.scan != nil && r.scan.locked.Has(key)
}

// busy reports whether the key has an uncommitted write, or may get one without a new request.
// A queue has an exclusive request unless it waits for a holder or for the chain.
func (l *lock[ID]) busy() bool {
	return len(l.chain) > 0 || len(l.queue) > 0 || len(l.holders) == 1 && l.holders[0].exclusive
}

// Stretch is one step of a scan.
type Stretch struct {
	// Quiet is locked, and has no uncommitted write: the committed state is what the owner sees.
	Quiet Span
	// If More is set, Busy is the key that follows. The owner must Acquire and Read it before
	// it goes on, unless it has read enough.
	Busy string
	More bool
}

// BeginScan starts a working owner's scan of s. It has one at a time. With whole, all of s is
// closed to new writers at once, so that they cannot keep ahead of the scan for ever.
func (t *Table[ID]) BeginScan(id ID, s Span, reverse, whole bool) error {
	o := t.owners[id]
	if o == nil || o.state != working || o.scan() != nil {
		return ErrState
	}
	if o.ranges == nil {
		o.ranges = new(ranges)
		t.scanners = append(t.scanners, o)
	}
	o.ranges.scan = &scan{all: s, rest: s, reverse: reverse, whole: whole}
	return nil
}

func (o *owner[ID]) scan() *scan {
	if o == nil || o.ranges == nil {
		return nil
	}
	return o.ranges.scan
}

// NextStretch locks the scan's range as far as the next busy key. It never waits.
func (t *Table[ID]) NextStretch(id ID) (Stretch, error) {
	o := t.owners[id]
	s := o.scan()
	if s == nil || o.state != working {
		return Stretch{}, ErrState
	}
	next := Stretch{Quiet: s.rest}
	s.locked = s.all
	if next.Busy, next.More = t.index.firstBusy(s.rest, s.reverse); next.More {
		next.Quiet, s.rest = s.rest.around(next.Busy, s.reverse)
		if !s.whole {
			s.locked = s.all.Through(next.Busy, s.reverse)
		}
	}
	return next, nil
}

// EndScan ends the scan. The owner keeps the lock on read, which must be a part of the range
// that the scan has been through, and gives up the rest. After ErrTooLarge it keeps none of it.
func (t *Table[ID]) EndScan(id ID, read Span) (err error) {
	o := t.owners[id]
	if o.scan() == nil || o.state != working {
		return ErrState
	}
	o.ranges.scan = nil
	if !read.Empty() {
		err = t.keep(o, read)
	}
	o.holds = slices.DeleteFunc(o.holds, func(h *hold[ID]) bool {
		needless := h.implied && !o.ranges.has(h.lock.key)
		if needless {
			h.lock.holders = without(h.lock.holders, h)
			t.touch(h.lock)
		}
		return needless
	})
	t.run()
	return err
}

func (t *Table[ID]) keep(o *owner[ID], s Span) error {
	merged, i, j := o.ranges.read.merge(s)
	growth := spans{merged}.size() - o.ranges.read[i:j].size()
	if !t.fits(o, growth) {
		return ErrTooLarge
	}
	o.size += growth
	o.ranges.read = slices.Replace(o.ranges.read, i, j, merged)
	return nil
}

// imply comes before an exclusive request. It gives each owner whose ranges have the key the
// shared lock that they stand for. If the key is busy, those owners have it or have yet to ask.
func (t *Table[ID]) imply(key string) {
	l := t.locks[key]
	if l != nil && l.busy() {
		return
	}
	for _, o := range t.scanners {
		if o.ranges.has(key) && l.heldBy(o) == nil {
			l = t.lockFor(key)
			h := &hold[ID]{owner: o, lock: l, implied: true}
			l.holders, o.holds = append(l.holders, h), append(o.holds, h)
		}
	}
}

func (t *Table[ID]) dropRanges(o *owner[ID]) {
	if o.ranges != nil {
		o.ranges = nil
		t.scanners = without(t.scanners, o)
	}
}
