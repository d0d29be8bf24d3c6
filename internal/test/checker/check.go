package checker

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"time"
)

// Kind names a broken promise.
type Kind string

// The kinds of violation.
const (
	TwoOutcomes     Kind = "two-outcomes"     // one transaction was reported both committed and aborted
	FalseAnswer     Kind = "false-answer"     // a member said what cannot be true, whatever the outcome
	LostCommit      Kind = "lost-commit"      // a reported commit's write did not reach the final state
	AbortedRead     Kind = "aborted-read"     // a committed transaction saw an aborted write
	AbortedStored   Kind = "aborted-stored"   // a store finally holds an aborted write
	NotAtomic       Kind = "not-atomic"       // only some writes of an unknown outcome took effect
	NotSerializable Kind = "not-serializable" // no serial order fits the reads and real time
	Phantom         Kind = "phantom"          // one would fit, but for what range reads found or missed
	InDoubt         Kind = "in-doubt"         // a prepared branch never learnt its outcome
	MembersDiffer   Kind = "members-differ"   // the replicated state is not the same everywhere
	Unbalanced      Kind = "unbalanced"       // the final amounts do not sum to zero
	BadHistory      Kind = "bad-history"      // the record breaks the rules of this package
)

// Violation is one broken promise and the transactions that show it.
type Violation struct {
	Kind   Kind     `json:"kind"`
	Txns   []string `json:"transactions,omitempty"`
	Detail string   `json:"detail"`
}

func (v Violation) String() string { return string(v.Kind) + ": " + v.Detail }

// Verify returns nil if h has no violation. Otherwise it saves h in the system's
// temporary directory, and returns an error with the path and the first few.
func Verify(h *History) error {
	found := Check(h)
	if len(found) == 0 {
		return nil
	}
	var text strings.Builder
	for _, v := range found[:min(len(found), 10)] {
		fmt.Fprintf(&text, "\n  %v", v)
	}
	f, err := os.CreateTemp("", "optcommit-history-*.jsonl")
	if err == nil {
		err = errors.Join(f.Close(), h.Save(f.Name(), found))
	}
	if err != nil {
		return fmt.Errorf("%d violations, history not saved (%w):%s", len(found), err, &text)
	}
	return fmt.Errorf("%d violations, history saved in %s:%s", len(found), f.Name(), &text)
}

// Check returns the violations in h. Of cycles it reports only one.
func Check(h *History) []Violation {
	c := &check{
		History:  h,
		byID:     make(map[string]int32, len(h.Txns)),
		told:     make([]Outcome, len(h.Txns)),
		ended:    slices.Repeat([]time.Duration{never}, len(h.Txns)),
		happened: make([]bool, len(h.Txns)),
		keys:     map[Key]int32{},
		replaced: make(map[version]int32, len(h.Txns)),
	}
	c.index()
	c.answers()
	c.infer()
	if !h.Unfinished {
		c.survival()
		c.balance()
		c.quiet()
	}
	c.serializable()
	return c.found
}

// Stand-ins for the index of a transaction.
const (
	initial    int32 = -1
	unrecorded int32 = -2
)

const never time.Duration = math.MaxInt64

type version struct{ key, writer int32 }

type check struct {
	*History
	byID     map[string]int32
	told     []Outcome       // the definite report or answer, if there was one
	ended    []time.Duration // when a commit was first reported or answered, or never
	happened []bool          // told committed, or unknown with an effect that shows
	keys     map[Key]int32
	replaced map[version]int32 // for every write, the writer of what it replaced
	found    []Violation
}

func (c *check) report(kind Kind, txns []string, format string, args ...any) {
	c.found = append(c.found, Violation{kind, txns, fmt.Sprintf(format, args...)})
}

func (c *check) writer(id string) int32 {
	if id == "" {
		return initial
	}
	if i, ok := c.byID[id]; ok {
		return i
	}
	return unrecorded
}

func (c *check) key(k Key) int32 {
	n, ok := c.keys[k]
	if !ok {
		n = int32(len(c.keys))
		c.keys[k] = n
	}
	return n
}

func (c *check) index() {
	for i, t := range c.Txns {
		if _, twice := c.byID[t.ID]; twice || t.ID == "" {
			c.report(BadHistory, []string{t.ID}, "the ID %q is empty or recorded twice", t.ID)
		}
		if t.Outcome == Committed && t.End < t.Start {
			c.report(BadHistory, []string{t.ID}, "%s ended before it started", t.ID)
		} else if t.Outcome == Committed {
			c.ended[i] = t.End
		}
		c.byID[t.ID] = int32(i)
		c.told[i] = t.Outcome
		for _, answer := range t.Answers {
			if c.told[i] == Unknown {
				c.told[i] = answer
			} else if answer != Unknown && answer != c.told[i] {
				c.report(TwoOutcomes, []string{t.ID}, "%s was reported %v and later %v", t.ID, c.told[i], answer)
				break
			}
		}
	}
	for i, t := range c.Txns {
		for _, a := range t.Accesses {
			if a.Saw == t.ID {
				c.report(BadHistory, []string{t.ID}, "%s lists a read of its own write to %v", t.ID, a.Key)
			}
			if a.Wrote {
				c.replaced[version{c.key(a.Key), int32(i)}] = c.writer(a.Saw)
			}
		}
	}
}

// infer finds the transactions that happened: the reported commits, and each
// unknown outcome whose write is stored or was seen by one that happened.
func (c *check) infer() {
	var todo []int32
	mark := func(i int32) {
		if !c.happened[i] {
			c.happened[i] = true
			todo = append(todo, i)
		}
	}
	// shows notes that a version took effect, and says why if it must not have.
	shows := func(k Key, id string) (wrong string) {
		w := c.writer(id)
		switch w {
		case initial:
			return ""
		case unrecorded:
			return "never asked to commit"
		}
		if c.told[w] == Aborted {
			return "aborted"
		}
		if _, ok := c.replaced[version{c.key(k), w}]; !ok {
			return "has no such write on record"
		}
		mark(w)
		return ""
	}
	for i, told := range c.told {
		if told == Committed {
			mark(int32(i))
		}
	}
	for _, v := range c.Final {
		if wrong := shows(v.Key, v.Writer); wrong != "" {
			c.report(AbortedStored, []string{v.Writer}, "%v holds a write of %s, which %s", v.Key, v.Writer, wrong)
		}
	}
	for next := 0; next < len(todo); next++ {
		t := &c.Txns[todo[next]]
		for _, a := range t.Accesses {
			if wrong := shows(a.Key, a.Saw); wrong != "" {
				c.report(AbortedRead, []string{t.ID, a.Saw},
					"%s committed after reading %v from %s, which %s", t.ID, a.Key, a.Saw, wrong)
			}
		}
	}
}

// survival walks each key back from its final version. Every write that
// happened must lie on the way.
func (c *check) survival() {
	missed := maps.Clone(c.replaced)
	for _, final := range c.Final {
		v := version{c.key(final.Key), c.writer(final.Writer)}
		for before, ok := missed[v]; ok; before, ok = missed[v] {
			delete(missed, v)
			v.writer = before
		}
	}
	for i, t := range c.Txns {
		if !c.happened[i] {
			continue
		}
		for _, a := range t.Accesses {
			if _, lost := missed[version{c.key(a.Key), int32(i)}]; !lost {
				continue
			}
			if c.told[i] == Committed {
				c.report(LostCommit, []string{t.ID},
					"%s committed, but the final state of %v does not descend from its write", t.ID, a.Key)
			} else {
				c.report(NotAtomic, []string{t.ID},
					"%s took effect, but the final state of %v does not descend from its write", t.ID, a.Key)
			}
			break
		}
	}
}

func (c *check) balance() {
	var total int64
	for _, v := range c.Final {
		total += v.Amount
	}
	if total != 0 {
		c.report(Unbalanced, nil, "the amounts sum to %d, not 0", total)
	}
}

func (c *check) quiet() {
	for _, store := range slices.Sorted(maps.Keys(c.InDoubt)) {
		if n := c.InDoubt[store]; n > 0 {
			c.report(InDoubt, nil, "%s still holds %d prepared branches", store, n)
		}
	}
	for _, m := range c.Members {
		if first := c.FirstOf(m.Group); m.Applied != first.Applied || m.Digest != first.Digest {
			c.report(MembersDiffer, nil, "%s has state %s at index %d, but %s has %s at %d",
				first.Name, first.Digest, first.Applied, m.Name, m.Digest, m.Applied)
		}
	}
}
