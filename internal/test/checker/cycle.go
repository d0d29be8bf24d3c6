package checker

import (
	"cmp"
	"slices"
	"sort"
	"strings"
)

// graph has an edge from each node to those that must follow it in a serial
// order. The first nodes are the transactions. The rest are the moments at which
// commits were reported, each leading to the next, so that real time takes a
// linear number of edges.
type graph [][]int32

func (g graph) add(from, to int32) {
	if from >= 0 && from != to {
		g[from] = append(g[from], to)
	}
}

func (c *check) serializable() {
	g, successor := c.precedence()
	if !c.reportCycle(NotSerializable, g) && c.addRanges(g, successor) {
		c.reportCycle(Phantom, g)
	}
}

func (c *check) reportCycle(kind Kind, g graph) (found bool) {
	var cycle []int32
	for _, n := range g.cycle() {
		if int(n) < len(c.Txns) {
			cycle = append(cycle, n)
		}
	}
	if len(cycle) == 0 {
		return false
	}
	var ids, steps []string
	for i, n := range cycle {
		ids = append(ids, c.Txns[n].ID)
		steps = append(steps, whyBefore(&c.Txns[n], &c.Txns[cycle[(i+1)%len(cycle)]]))
	}
	c.report(kind, ids, "%s", strings.Join(steps, "; "))
	return true
}

// precedence also returns the writer that replaced each version.
func (c *check) precedence() (graph, map[version]int32) {
	var ended []int32
	successor := make(map[version]int32, len(c.replaced))
	for i, t := range c.Txns {
		if c.ended[i] != never {
			ended = append(ended, int32(i))
		}
		for _, a := range t.Accesses {
			if !a.Wrote || !c.happened[i] {
				continue
			}
			saw := version{c.key(a.Key), c.writer(a.Saw)}
			// With a final state, survival has already told which of the two is lost.
			if other, twice := successor[saw]; twice && c.Unfinished && saw.writer != unrecorded && other != int32(i) {
				first := c.Txns[other].ID
				c.report(NotSerializable, []string{first, t.ID},
					"%s and %s replaced the same version of %v", first, t.ID, a.Key)
			}
			successor[saw] = int32(i)
		}
	}
	slices.SortFunc(ended, func(a, b int32) int { return cmp.Compare(c.ended[a], c.ended[b]) })

	g := make(graph, len(c.Txns)+len(ended))
	moment := func(k int) int32 { return int32(len(c.Txns) + k) }
	for k, i := range ended {
		g.add(i, moment(k))
		if k > 0 {
			g.add(moment(k-1), moment(k))
		}
	}
	for i, t := range c.Txns {
		if !c.happened[i] {
			continue
		}
		if k := sort.Search(len(ended), func(k int) bool { return c.ended[ended[k]] >= t.Start }); k > 0 {
			g.add(moment(k-1), int32(i))
		}
		for _, a := range t.Accesses {
			saw := version{c.key(a.Key), c.writer(a.Saw)}
			g.add(saw.writer, int32(i))
			if next, ok := successor[saw]; ok && saw.writer != unrecorded && !a.InRange {
				g.add(int32(i), next)
			}
		}
	}
	return g, successor
}

// cycle returns a short cycle, or nil if there is none.
func (g graph) cycle() []int32 {
	const unseen, onPath, done = 0, 1, 2
	state := make([]uint8, len(g))
	followed := make([]int32, len(g))
	var path []int32
	for root := range g {
		if state[root] == unseen {
			path = append(path, int32(root))
		}
		for len(path) > 0 {
			n := path[len(path)-1]
			if int(followed[n]) == len(g[n]) {
				state[n], path = done, path[:len(path)-1]
				continue
			}
			state[n] = onPath
			next := g[n][followed[n]]
			followed[n]++
			switch state[next] {
			case onPath:
				return g.shortestCycle(next)
			case unseen:
				path = append(path, next)
			}
		}
	}
	return nil
}

// shortestCycle searches breadth first from a node that lies on a cycle. The
// depth-first path may wander through most of the history.
func (g graph) shortestCycle(start int32) []int32 {
	cameFrom := map[int32]int32{}
	for queue := []int32{start}; ; queue = queue[1:] {
		n := queue[0]
		for _, next := range g[n] {
			if next == start {
				cycle := []int32{n}
				for n != start {
					n = cameFrom[n]
					cycle = append(cycle, n)
				}
				slices.Reverse(cycle)
				return cycle
			}
			if _, seen := cameFrom[next]; !seen {
				cameFrom[next] = n
				queue = append(queue, next)
			}
		}
	}
}

func whyBefore(a, b *Txn) string {
	for _, y := range b.Accesses {
		if y.Saw == a.ID {
			return a.ID + " wrote the " + y.String() + " that " + b.ID + " read"
		}
		for _, x := range a.Accesses {
			if y.Wrote && !x.Absent && x.Key == y.Key && x.Saw == y.Saw {
				return a.ID + " read the " + y.String() + " that " + b.ID + " replaced"
			}
		}
	}
	if why := whyPhantom(a, b); why != "" && (a.Outcome != Committed || a.End >= b.Start) {
		return why
	}
	return a.ID + " was reported committed before " + b.ID + " began"
}
