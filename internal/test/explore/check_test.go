package explore

import "strings"

func (w *world) checkLiveness() {
	for i := range w.plan.stores {
		if s := w.store(i); !s.down && len(s.branches)+s.table.Len()+len(s.disk.records) > 0 {
			violate("non-blocking: store %s is left with records %v and\n%v", storeName(i), s.disk.records, s.table)
		}
	}
	for t, in := range w.clients().txns {
		if !in.ended {
			violate("non-blocking: the initiator of %s still waits", letter(t))
		}
	}
}

func (w *world) checkEnd() {
	g, c := w.group(), w.clients()
	if g.unfinished > 0 {
		violate("bounded: the group still has %d records", g.unfinished)
	}
	if g.follower != nil {
		g.compareReplicas()
	}
	if c.committed&^g.committed != 0 || (c.aborted|c.declined)&g.committed != 0 {
		violate(
			"truthful: clients were told of commits %08b and aborts %08b, and the commits are %08b",
			c.committed,
			c.aborted|c.declined,
			g.committed,
		)
	}
	for s := range w.plan.stores {
		for key, value := range w.store(s).disk.data {
			for t, p := range w.plan.txns {
				want := 0
				for _, o := range p.ops {
					if o == (op{s, key, true}) && g.committed.has(t) {
						want++
					}
				}
				if strings.Count(value, letter(t)) != want {
					violate(
						"atomic and durable: %s.%s is %q, and the commits are %08b",
						storeName(s),
						keyName(key),
						value,
						g.committed,
					)
				}
			}
		}
	}
	w.checkSerializable(g.committed | c.declined)
}

// checkSerializable looks for a cycle among the transactions whose reads count.
// Each comes after the writers that it saw and those that had returned when it
// began, and before the other writers of what it read.
func (w *world) checkSerializable(counted set) {
	var earlier [maxTxns]set
	for t, in := range w.clients().txns {
		if !counted.has(t) {
			continue
		}
		reads := in.readsOf(w.group().lists[t], len(w.plan.txns[t].ops))
		if len(reads) != len(w.plan.txns[t].ops) {
			violate("atomic: %s committed with part of its work", letter(t))
		}
		earlier[t] |= in.follows
		for i, read := range reads {
			o := w.plan.txns[t].ops[i]
			final := w.store(o.store).disk.data[o.key]
			if !strings.HasPrefix(final, read) {
				violate(
					"isolated: %s read %q from %s.%s, which ends as %q",
					letter(t),
					read,
					storeName(o.store),
					keyName(o.key),
					final,
				)
			}
			for at := range len(final) {
				if writer := int(final[at] - 'a'); at < len(read) {
					earlier[t].add(writer)
				} else if writer != t {
					earlier[writer].add(t)
				}
			}
		}
	}
	for via := range earlier {
		for t := range earlier {
			if earlier[t].has(via) {
				earlier[t] |= earlier[via]
			}
		}
	}
	for t := range earlier {
		if earlier[t].has(t) {
			violate("isolated: %s would have to come before itself", letter(t))
		}
	}
}
