package locktable

import "github.com/tidwall/btree"

// index finds, in key order, the locks that anybody has asked for exclusively. They are
// sorted only when a scan needs that, so that work on single keys does not pay for it.
type index[ID comparable] struct {
	fresh  []*lock[ID] // not sorted yet; fresh[i].slot is i+1
	sorted *btree.Map[string, *lock[ID]]
}

// A lock's slot, unless it is in index.fresh.
const (
	unlisted = 0
	inTree   = -1
)

func (x *index[ID]) add(l *lock[ID]) {
	if l.slot == unlisted {
		x.fresh = append(x.fresh, l)
		l.slot = int32(len(x.fresh))
	}
}

func (x *index[ID]) remove(l *lock[ID]) {
	switch l.slot {
	case unlisted:
	case inTree:
		x.sorted.Delete(l.key)
	default:
		n := len(x.fresh) - 1
		if last := x.fresh[n]; last != l {
			x.fresh[l.slot-1], last.slot = last, l.slot
		}
		x.fresh[n] = nil
		x.fresh = x.fresh[:n]
	}
}

// firstBusy returns the first key of s, in a scan's order, whose lock is busy.
func (x *index[ID]) firstBusy(s Span, reverse bool) (key string, found bool) {
	if x.sorted == nil {
		x.sorted = new(btree.Map[string, *lock[ID]])
	}
	for _, l := range x.fresh {
		x.sorted.Set(l.key, l)
		l.slot = inTree
	}
	clear(x.fresh)
	x.fresh = x.fresh[:0]

	visit := func(k string, l *lock[ID]) (more bool) {
		if !s.Has(k) {
			return reverse && s.below(k) // Descend begins at To itself
		}
		if found = l.busy(); found {
			key = k
		}
		return !found
	}
	switch {
	case !reverse:
		x.sorted.Ascend(s.From, visit)
	case s.Endless:
		x.sorted.Reverse(visit)
	default:
		x.sorted.Descend(s.To, visit)
	}
	return key, found
}
