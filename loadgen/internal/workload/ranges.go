package workload

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/internal/test/checker"
)

// In the workload ranges, each key also has a row, which is there or not. A flip adds or
// deletes the row, and writes the key itself, so that the order of its versions is known.
// Scans read only the rows, so nothing but a range lock protects them.

// Scan reads the rows of Width keys, from Op.Key up in steps of Stride. The zero value is no scan.
type Scan struct {
	Width, Stride int
	Limit         int // 0 for none
	Reverse       bool
}

// Deleted begins what a flip saw if it found the row. The key's writer follows.
const Deleted = "-"

// Found is a scan's note of a row. What the scan saw is these notes, joined in its order.
func Found(key int, writer string) string { return strconv.Itoa(key) + "=" + writer + " " }

const readOnlyShare = 0.2

// ranges draws a scan and two flips, or two scans. Each step has its scans first, so that
// none reads the transaction's own write.
func (w *Workload) ranges(rng *rand.Rand) Plan {
	ops := w.reads(min(3, w.spec.Keys), rng)
	if rng.Float64() < readOnlyShare {
		ops = ops[:2]
		ops[0].Scan, ops[1].Scan = w.scan(rng), w.scan(rng)
	} else {
		ops[rng.IntN(len(ops))].Scan = w.scan(rng)
	}
	for i := range ops {
		ops[i].Flip = ops[i].Scan.Width == 0
		ops[i].Write = ops[i].Flip
	}
	plan := w.plan(ops)
	for _, step := range plan {
		slices.SortStableFunc(step.Ops, func(a, b Op) int { return b.Scan.Width - a.Scan.Width })
	}
	return plan
}

func (w *Workload) scan(rng *rand.Rand) Scan {
	s := Scan{Width: w.spec.Size, Stride: w.spec.Participants, Reverse: rng.IntN(2) == 0}
	if rng.IntN(2) == 0 {
		s.Limit = 1 + rng.IntN((s.Width+1)/2)
	}
	return s
}

// Accesses appends what op did at a participant, given what it saw.
func (op Op) Accesses(to []checker.Access, participant int, saw string) []checker.Access {
	name := func(key int) checker.Key { return checker.Key{Store: StoreName(participant), Name: strconv.Itoa(key)} }
	s := op.Scan
	if s.Width == 0 {
		a := checker.Access{Key: name(op.Key), Saw: saw, Wrote: op.Write}
		if op.Flip {
			a.Saw, a.Deleted = strings.CutPrefix(saw, Deleted)
		}
		return append(to, a)
	}
	// A row that is out of place is never matched, so it and all after it count as absent.
	rows, found := strings.Fields(saw), 0
	for i := 0; i < s.Width && (s.Limit == 0 || found < s.Limit); i++ {
		a := checker.Access{Key: name(op.Key + i*s.Stride), InRange: true, Absent: true}
		if s.Reverse {
			a.Key = name(op.Key + (s.Width-1-i)*s.Stride)
		}
		if found < len(rows) {
			if key, writer, _ := strings.Cut(rows[found], "="); key == a.Name {
				a.Saw, a.Absent = writer, false
				found++
			}
		}
		to = append(to, a)
	}
	return to
}
