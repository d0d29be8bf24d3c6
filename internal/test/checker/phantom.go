package checker

import (
	"slices"
	"sort"
	"time"
)

// gap is a stretch of a key's history in which it was absent.
type gap struct {
	opener, closer int32 // the writers before and after it; initial where there is none
	// It began no earlier than from, and had ended by until. Both rise from gap to gap.
	from, until time.Duration
}

// addRanges puts each range read before the write that changed what it found.
//
// An absent key does not say which of its gaps was read. So the reader is placed only after
// the start of the first gap that real time allows, and before the end of the last.
func (c *check) addRanges(g graph, successor map[version]int32) (added bool) {
	gaps := map[int32][]gap{}
	for i, t := range c.Txns {
		for _, a := range t.Accesses {
			if !a.InRange || !c.happened[i] {
				continue
			}
			added = true
			key, reader := c.key(a.Key), int32(i)
			if !a.Absent {
				if next, ok := successor[version{key, c.writer(a.Saw)}]; ok && c.writer(a.Saw) != unrecorded {
					g.add(reader, next)
				}
				continue
			}
			if c.Unfinished { // a deletion of unknown outcome may have taken effect, and left no trace
				continue
			}
			if gaps[key] == nil {
				gaps[key] = c.gapsOf(a.Key, successor)
			}
			all := gaps[key]
			first := sort.Search(len(all), func(k int) bool { return all[k].until >= t.Start })
			last := sort.Search(len(all)-1, func(k int) bool { return all[k+1].from > c.ended[i] })
			if first <= last { // or else no gap fits, and the other edge makes a cycle
				g.add(all[first].opener, reader)
			}
			if closer := all[last].closer; closer != initial {
				g.add(reader, closer)
			}
		}
	}
	return added
}

// gapsOf follows a key's versions from its initial state, which is absent.
func (c *check) gapsOf(k Key, successor map[version]int32) []gap {
	gaps := []gap{{opener: initial, closer: initial, until: never}}
	var started time.Duration // the latest start of any writer so far
	deletes := func(a Access) bool { return a.Key == k && a.Deleted }
	v := version{c.key(k), initial}
	for range c.Txns { // a bad history can have a loop
		next, ok := successor[v]
		if !ok {
			break
		}
		last := &gaps[len(gaps)-1]
		if last.opener == v.writer {
			last.closer = next
		}
		last.until, started = min(last.until, c.ended[next]), max(started, c.Txns[next].Start)
		if slices.ContainsFunc(c.Txns[next].Accesses, deletes) {
			gaps = append(gaps, gap{opener: next, closer: initial, from: started, until: never})
		}
		v.writer = next
	}
	for i := len(gaps) - 2; i >= 0; i-- {
		gaps[i].until = min(gaps[i].until, gaps[i+1].until)
	}
	return gaps
}

// whyPhantom explains an edge of addRanges, or returns "".
func whyPhantom(a, b *Txn) string {
	for _, x := range a.Accesses {
		for _, y := range b.Accesses {
			switch {
			case x.Key != y.Key:
			case x.Absent && y.Wrote && !y.Deleted:
				return a.ID + " read a range without the " + y.String() + " that " + b.ID + " added"
			case x.Deleted && y.Absent:
				return a.ID + " deleted the " + y.String() + " that " + b.ID + " did not find"
			}
		}
	}
	return ""
}
