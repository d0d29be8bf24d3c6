package locktable

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// someKeys has the least key, and two that nothing lies between.
var someKeys = []string{"", "a", "a\x00", "b", "c"}

func randomSpan(random *rand.Rand) Span {
	i, j := random.IntN(len(someKeys)), random.IntN(len(someKeys)+1)
	if j == len(someKeys) {
		return Span{From: someKeys[i], Endless: true}
	}
	return Span{From: someKeys[min(i, j)], To: someKeys[max(i, j)]}
}

type scanOp struct {
	span    Span
	reverse bool
	limit   int // 0 for none
}

// progress is a scan under way.
type progress struct {
	found []Write
	next  *Stretch // locked, and not read to its end yet
}

func (s *scanOp) full(found []Write) bool { return s.limit > 0 && len(found) == s.limit }

// of appends what the scan finds in a part of data.
func (s *scanOp) of(data map[string]string, part Span, found []Write) []Write {
	keys := slices.Sorted(maps.Keys(data))
	if s.reverse {
		slices.Reverse(keys)
	}
	for _, key := range keys {
		if part.Has(key) && !s.full(found) {
			found = append(found, Write{key, []byte(data[key])})
		}
	}
	return found
}

func (w *world) vary(o *op) {
	if w.random.IntN(3) == 0 {
		*o = op{table: o.table, key: "none", scan: &scanOp{randomSpan(w.random), w.random.IntN(2) == 0, w.random.IntN(3)}}
	} else {
		o.key, o.deletes = someKeys[w.random.IntN(len(someKeys))], w.random.IntN(3) == 0
	}
}

// scanOn takes one step of a scan, so that others get their turns in between.
func (w *world) scanOn(x *txn) {
	o := &x.ops[x.next]
	t, data, s, p := w.tables[o.table], w.data[o.table], o.scan, x.scanning
	switch {
	case p == nil:
		x.scanning = new(progress)
		w.must(t.BeginScan(x.id, s.span, s.reverse, s.limit == 0))
	case s.full(p.found):
		w.finishScan(x, s.span.Through(p.found[len(p.found)-1].Key, s.reverse))
	case p.next == nil:
		next, err := t.NextStretch(x.id)
		w.must(err)
		p.next = &next
	case !p.next.Quiet.Empty():
		p.found, p.next.Quiet = s.of(data, p.next.Quiet, p.found), Span{}
	case !p.next.More:
		w.finishScan(x, s.span)
	default:
		key := p.next.Busy
		granted, err := t.Acquire(x.id, key, false)
		w.must(err)
		if x.waiting = !granted; x.waiting {
			return
		}
		value, uncommitted, err := t.Read(x.id, key)
		if w.must(err); !uncommitted {
			p.found = s.of(data, Point(key), p.found)
		} else if value != nil {
			p.found = append(p.found, Write{key, value})
		}
		p.next = nil
	}
}

func (w *world) finishScan(x *txn, read Span) {
	x.ops[x.next].read = fmt.Sprint(x.scanning.found)
	w.endScan(x, read)
	w.finishOp(x)
}

func (w *world) endScan(x *txn, read Span) {
	t := w.tables[x.ops[x.next].table]
	o := t.owners[x.id]
	before := slices.Clone(o.ranges.read)
	x.scanning = nil
	w.must(t.EndScan(x.id, read))
	for _, key := range someKeys {
		h := t.locks[key].heldBy(o)
		if locked := o.ranges.has(key) || h != nil && h.implied; locked != (before.has(key) || read.Has(key)) {
			w.Errorf("%d has read %v and %v, and its lock on %q is %v", x.id, before, read, key, locked)
		}
	}
}

// restart replaces a table by one that has only the records of its prepared writers.
func (w *world) restart(n int) {
	var records []*Effect[int]
	var lost []*txn
	for _, x := range w.txns {
		if r := x.record[n]; r != nil && len(r.Writes) > 0 {
			records, x.told[n], x.orphan = append(records, r), false, true
		} else if !x.voted[n] {
			lost = append(lost, x)
		} else {
			x.orphan = true // or nothing would tell it that a lender has aborted
		}
	}
	slices.SortFunc(records, func(a, b *Effect[int]) int { return cmp.Compare(a.Order, b.Order) })
	w.tables[n], w.contested[n] = New[int](w.config), nil
	for _, r := range records {
		w.must(w.tables[n].Recover(r.Owner, r.Order, r.Writes))
	}
	for _, x := range lost {
		w.abort(x)
	}
}

func TestSpansAreASetOfKeys(t *testing.T) {
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		var all spans
		var added []Span
		for range 4 {
			s := randomSpan(random)
			if s.Empty() {
				continue
			}
			merged, i, j := all.merge(s)
			all, added = slices.Replace(all, i, j, merged), append(added, s)
		}
		for _, key := range append([]string{"\x00", "aa", "bb", "d"}, someKeys...) {
			if all.has(key) != slices.ContainsFunc(added, func(s Span) bool { return s.Has(key) }) {
				t.Fatalf("%v became %v, which differs at %q", added, all, key)
			}
		}
		for i := 1; i < len(all); i++ {
			if all[i-1].Endless || all[i-1].To >= all[i].From {
				t.Fatalf("%v became %v, whose spans touch", added, all)
			}
		}
	}
}

func TestRangesCountTowardsTheSizeOnce(t *testing.T) {
	table := New[int](Config{MaxSize: 2 * (LockSize + 2)})
	scan := func(from, to string) error {
		s := Span{From: from, To: to}
		return errors.Join(table.BeginScan(1, s, false, true), table.EndScan(1, s))
	}
	err := errors.Join(table.Begin(1, Txn{}), scan("a", "b"), scan("b", "c"), scan("a", "c"), scan("x", "y"))
	if err != nil {
		t.Fatal(err)
	}
	_, err = table.Acquire(1, "a", true)
	if tooMany := scan("m", "n"); !errors.Is(tooMany, ErrTooLarge) || !errors.Is(err, ErrTooLarge) {
		t.Errorf("past the limit, a range gets %v and a key in a range gets %v", tooMany, err)
	}
}
