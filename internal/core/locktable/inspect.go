package locktable

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Clone returns a copy that shares only values with t. Effects not yet taken
// are copied too.
func (t *Table[ID]) Clone() *Table[ID] {
	c := New[ID](t.config)
	c.order, c.walks = t.order, t.walks
	c.effects = slices.Clone(t.effects[t.taken:])
	for id, o := range t.owners {
		twin := *o
		c.owners[id] = &twin
	}
	twins := map[*hold[ID]]*hold[ID]{}
	for key, l := range t.locks {
		twinLock := c.newLock(key)
		if l.slot != unlisted {
			c.index.add(twinLock)
		}
		copyHold := func(h *hold[ID]) *hold[ID] {
			twin := *h
			twin.owner, twin.lock = c.owners[h.owner.id], twinLock
			twins[h] = &twin
			return &twin
		}
		twinLock.holders = mapped(l.holders, copyHold)
		twinLock.chain = mapped(l.chain, copyHold)
		twinLock.queue = mapped(l.queue, copyHold)
	}
	twinOwner := func(o *owner[ID]) *owner[ID] { return c.owners[o.id] }
	for _, o := range t.scanners {
		twin := twinOwner(o)
		twin.ranges = &ranges{read: slices.Clone(o.ranges.read)}
		if s := o.scan(); s != nil {
			twin.ranges.scan = new(*s)
		}
		c.scanners = append(c.scanners, twin)
	}
	for _, o := range c.owners {
		o.wait = twins[o.wait]
		o.holds = mapped(o.holds, func(h *hold[ID]) *hold[ID] { return twins[h] })
		o.lenders = mapped(o.lenders, twinOwner)
		o.borrowers = mapped(o.borrowers, twinOwner)
	}
	return c
}

// String lists the locks and the owners, one a line and sorted. Tables that
// print alike, with the same Config and the same Txn for each owner, behave
// alike but for the order of one call's effects, so it serves as a fingerprint.
func (t *Table[ID]) String() string {
	var b strings.Builder
	list := func(name string, items []string) {
		if len(items) > 0 {
			b.WriteString(" " + name + "[" + strings.Join(items, " ") + "]")
		}
	}
	for _, key := range slices.Sorted(maps.Keys(t.locks)) {
		l := t.locks[key]
		b.WriteString("key " + key + ":")
		list("chain", mapped(l.chain, (*hold[ID]).String))
		list("holders", slices.Sorted(slices.Values(mapped(l.holders, (*hold[ID]).String))))
		list("queue", mapped(l.queue, (*hold[ID]).String))
		b.WriteByte('\n')
	}
	owners := make([]string, 0, len(t.owners))
	for _, o := range t.owners {
		owners = append(owners, o.String())
	}
	slices.Sort(owners)
	b.WriteString(strings.Join(owners, ""))
	fmt.Fprintf(&b, "last order %d\n", t.order)
	return b.String()
}

func (o *owner[ID]) String() string {
	s := fmt.Sprintf("owner %v: %s", o.id, [...]string{"working", "holding", "prepared", "committed", "lost"}[o.state])
	if o.order != 0 {
		s += fmt.Sprintf(" #%d", o.order)
	}
	for _, flag := range []struct {
		set  bool
		name string
	}{
		{o.contested && o.woundable(), " contested"}, {o.noBorrow, " no-borrow"}, {o.noLend, " no-lend"},
		{o.early && !o.lent, " early"}, {o.challenged && !o.lent, " challenged"},
		{o.lent && !o.recovered, " lent"}, {o.doomed, " doomed"}, {o.recovered, " recovered"},
	} {
		if flag.set {
			s += flag.name
		}
	}
	if o.ranges != nil {
		s += fmt.Sprint(" ranges", o.ranges.read)
	}
	if scan := o.scan(); scan != nil {
		s += fmt.Sprint(" scans", []any{scan.all, scan.rest, scan.locked, scan.reverse, scan.whole})
	}
	if len(o.lenders) > 0 {
		names := mapped(o.lenders, func(l *owner[ID]) string { return fmt.Sprint(l.id) })
		slices.Sort(names)
		s += " after" + fmt.Sprint(names)
	}
	return s + "\n"
}

func (h *hold[ID]) String() string {
	switch {
	case h.wrote && h.value == nil:
		return fmt.Sprintf("%v=deleted", h.owner.id)
	case h.wrote:
		return fmt.Sprintf("%v=%q", h.owner.id, h.value)
	case h.exclusive:
		return fmt.Sprintf("%v:X", h.owner.id)
	case h.implied:
		return fmt.Sprintf("%v:R", h.owner.id)
	}
	return fmt.Sprintf("%v:S", h.owner.id)
}

func mapped[A, B any](s []A, f func(A) B) []B {
	out := make([]B, len(s))
	for i, a := range s {
		out[i] = f(a)
	}
	return out
}
