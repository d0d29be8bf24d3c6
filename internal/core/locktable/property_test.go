package locktable

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"
)

// world runs random transactions over two tables, with a coordinator that is
// only a few flags. A transaction's ID is its index, and it writes that.
type world struct {
	*testing.T
	random    *rand.Rand
	config    Config
	tables    [2]*Table[int]
	data      [2]map[string]string
	contested [2][]int
	txns      []*txn
	serial    []*txn // in the order in which their work ended
	seen      map[Kind]int
	hints     bool // a transaction may prepare in a table once it has no more work there
	ranges    bool // there are scans, deletions and restarts, and more keys
}

type op struct {
	table            int
	key              string
	exclusive, write bool
	deletes          bool
	scan             *scanOp // nil for work on one key
	read             string
}

type txn struct {
	id                          int
	age                         time.Duration
	ops                         []op
	next                        int
	waiting, committed, aborted bool
	prepared, voted, told       [2]bool
	early                       [2]bool
	orphan                      bool            // it has been recovered
	record                      [2]*Effect[int] // from its vote until it is applied or dropped
	scanning                    *progress
	after                       []int
}

func TestRandomRunsAreSerializableAndEnd(t *testing.T) { randomRuns(t, false) }

func TestRandomRunsWithRangesHaveNoPhantom(t *testing.T) { randomRuns(t, true) }

func randomRuns(t *testing.T, ranges bool) {
	for name, mode := range modes {
		t.Run(name, func(t *testing.T) {
			seen := map[Kind]int{}
			for seed := range map[bool]uint64{false: 400, true: 200}[ranges] {
				w := &world{
					T:      t,
					random: rand.New(rand.NewPCG(seed, 0)),
					config: Config{Mode: mode, MaxDepth: 1 + int(seed%3)},
					seen:   seen,
					hints:  seed%2 == 1,
					ranges: ranges,
				}
				if w.run(); t.Failed() {
					t.Fatalf("seed %d:\n%v\n%v", seed, w.tables[0], w.tables[1])
				}
			}
			t.Log(seen)
			if seen[Wounded] == 0 || seen[Challenged] == 0 || (seen[Cascaded] > 0) != (mode != Off) ||
				(seen[Doomed] > 0) != (mode == Chain || mode == Eager) {
				t.Errorf("wrong kinds of effect: %v", seen)
			}
		})
	}
}

func (w *world) run() {
	for i := range w.tables {
		w.tables[i], w.data[i] = New[int](w.config), map[string]string{}
	}
	for range 8 {
		ops := make([]op, 1+w.random.IntN(4))
		for i := range ops {
			kind := w.random.IntN(5)
			ops[i] = op{table: w.random.IntN(2), key: strconv.Itoa(w.random.IntN(2)), exclusive: kind >= 2, write: kind >= 3}
			if w.ranges {
				w.vary(&ops[i])
			}
		}
		w.begin(time.Duration(w.random.IntN(20)), ops)
	}
	// Every aborted transaction is retried, and faults stop after a while, so
	// the run ends only if there is neither deadlock nor starvation.
	for step := 0; w.tables[0].Len()+w.tables[1].Len() > 0 && !w.Failed(); step++ {
		if step > 100_000 {
			w.Error("the run does not end")
		}
		n := w.random.IntN(2)
		switch x := w.txns[w.random.IntN(len(w.txns))]; {
		case w.random.IntN(200) == 0:
			w.replaceByClone(n)
		case w.ranges && step < 1000 && w.random.IntN(400) == 0:
			w.restart(n)
		case x.orphan && !x.committed && w.random.IntN(20) == 0: // as recovery does
			w.abort(x)
		case len(w.contested[n]) > 0 && w.random.IntN(30) == 0:
			w.tables[n].Wound(w.contested[n][0])
			w.contested[n] = w.contested[n][1:]
		case step < 1000 && w.random.IntN(15) == 0:
			w.disturb(x)
		default:
			w.step(x, n)
		}
		w.drain()
	}
	w.verify()
}

func (w *world) replaceByClone(n int) {
	old := w.tables[n]
	w.tables[n] = old.Clone()
	before := old.String()
	for id := range w.txns {
		_ = old.Abort(id) // refused for a committed one
	}
	if after := w.tables[n].String(); after != before {
		w.Errorf("a clone of\n%s\nis\n%s", before, after)
	}
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Error(err)
	}
}

func (w *world) begin(age time.Duration, ops []op) {
	x := &txn{id: len(w.txns), age: age, ops: slices.Clone(ops)}
	w.txns = append(w.txns, x)
	for _, t := range w.tables {
		w.must(t.Begin(x.id, Txn{Started: age, ID: fmt.Sprintf("%06d", x.id)}))
		if w.random.IntN(5) == 0 {
			t.ForbidBorrowing(x.id)
		}
	}
}

func (w *world) abort(x *txn) {
	if x.committed {
		w.Errorf("%d fails after its commit", x.id)
	} else if !x.aborted {
		x.aborted = true
		w.begin(x.age, x.ops)
	}
}

func (w *world) disturb(x *txn) {
	if x.waiting {
		w.tables[x.ops[x.next].table].Cancel(x.id)
		if x.waiting = false; x.scanning != nil && !x.aborted {
			w.endScan(x, Span{})
		}
	} else if !x.committed {
		w.abort(x)
	}
}

func (w *world) step(x *txn, n int) {
	t := w.tables[n]
	switch {
	case x.told[n]:
	case x.aborted:
		x.told[n], x.record[n] = true, nil
		w.must(t.Abort(x.id))
	case x.committed:
		x.told[n] = true
		w.must(t.Commit(x.id))
	case w.hints && w.votesEarly(x, n):
	case x.waiting:
	case x.next < len(x.ops):
		w.work(x)
	case !x.prepared[n]:
		x.prepared[n] = true
		w.must(t.Prepare(x.id))
	case x.voted != [2]bool{true, true}:
	case w.random.IntN(4) > 0:
		t.Lend(x.id)
	default:
		x.committed = !slices.ContainsFunc(x.after, func(id int) bool { return !w.txns[id].committed })
	}
}

// votesEarly prepares x in table n, if it has work left only in the other, and may.
func (w *world) votesEarly(x *txn, n int) bool {
	here := func(o op) bool { return o.table == n }
	if x.prepared[n] || x.next == len(x.ops) || slices.ContainsFunc(x.ops[x.next:], here) || !w.tables[n].Early(x.id) {
		return false
	}
	for _, o := range x.ops {
		if here(o) && !slices.ContainsFunc(x.ops, func(p op) bool { return here(p) && p.key == o.key && p.write }) {
			w.Errorf("%d votes early with a lock that a restart would lose", x.id)
		}
	}
	x.prepared[n], x.early[n] = true, true
	w.must(w.tables[n].Prepare(x.id))
	return true
}

func (w *world) work(x *txn) {
	o := &x.ops[x.next]
	t := w.tables[o.table]
	if o.scan != nil {
		w.scanOn(x)
		return
	}
	granted, err := t.Acquire(x.id, o.key, o.exclusive)
	w.must(err)
	if x.waiting = !granted; x.waiting {
		return
	}
	value, ok, err := t.Read(x.id, o.key)
	w.must(err)
	if o.read = string(value); !ok {
		o.read = w.data[o.table][o.key]
	}
	if o.write {
		w.must(t.Write(x.id, o.key, x.value(o)))
	}
	w.finishOp(x)
}

func (x *txn) value(o *op) []byte {
	if o.deletes {
		return nil
	}
	return []byte(strconv.Itoa(x.id))
}

func put(data map[string]string, w Write) {
	if data[w.Key] = string(w.Value); w.Value == nil {
		delete(data, w.Key)
	}
}

func (w *world) finishOp(x *txn) {
	if x.next++; x.next == len(x.ops) {
		w.serial = append(w.serial, x)
	}
}

func (w *world) drain() {
	for n, t := range w.tables {
		for e, ok := t.Next(); ok; e, ok = t.Next() {
			w.seen[e.Kind]++
			switch x := w.txns[e.Owner]; e.Kind {
			case Granted:
				x.waiting = false
			case Contested:
				w.contested[n] = append(w.contested[n], x.id)
			case Challenged:
				if !x.early[n] || !x.voted[n] {
					w.Errorf("%d is challenged, and has not voted early", x.id)
				} else if !x.committed { // or else the request comes too late
					w.abort(x)
				}
			case Wounded, Cascaded, Doomed:
				if e.Kind == Wounded && x.prepared[n] && (!x.early[n] || x.voted[n]) {
					w.Errorf("%d is wounded after Prepare", x.id)
				}
				w.abort(x)
			case MayVote:
				x.voted[n], x.after, x.record[n] = true, append(x.after, e.After...), new(e)
				if d := depth(t.owners[x.id]); d > w.config.MaxDepth || d > 0 && w.config.Mode == Hold {
					w.Errorf("%d votes at depth %d", x.id, d)
				}
			case Apply:
				x.record[n] = nil
				for _, write := range e.Writes {
					put(w.data[n], write)
				}
			case Contradicted:
				w.Errorf("%d is contradicted", x.id)
			case Released:
			}
		}
	}
}

func depth(o *owner[int]) (d int) {
	for _, l := range o.lenders {
		d = max(d, depth(l)+1)
	}
	return d
}

// verify runs the committed transactions again, one at a time. Each one's place
// lies between its start and its commit, so a match is strict serializability.
func (w *world) verify() {
	data := [2]map[string]string{{}, {}}
	for _, x := range w.serial {
		for _, o := range x.ops {
			want := data[o.table][o.key]
			if o.scan != nil {
				want = fmt.Sprint(o.scan.of(data[o.table], o.scan.span, nil))
			}
			if x.committed && o.read != want {
				w.Errorf("%d read %+v, want %q", x.id, o, want)
			}
			if x.committed && o.write {
				put(data[o.table], Write{o.key, x.value(&o)})
			}
		}
	}
	for n, t := range w.tables {
		if !maps.Equal(data[n], w.data[n]) || len(t.locks) > 0 {
			w.Errorf("table %d ends with %v and %d locks, want %v and none", n, w.data[n], len(t.locks), data[n])
		}
		if len(t.scanners)+len(t.index.fresh) > 0 || t.index.sorted != nil && t.index.sorted.Len() > 0 {
			w.Errorf("table %d ends with scanners, or with locks in its index", n)
		}
	}
}

func TestBorrowerWithTooManyLendersHoldsItsVote(t *testing.T) {
	for _, lenders := range []int{MaxAfter, MaxAfter + 1} {
		s := script{New[string](Config{Mode: Eager})}
		s.run([]string{"begin", "t0"})
		for i := range lenders {
			id := fmt.Sprint("t", i+1)
			for _, command := range [][]string{{"begin", id}, {"put", id, id, "v"}, {"prepare", id}, {"share", "t0", id}} {
				s.run(command)
			}
		}
		if voted := len(s.run([]string{"prepare", "t0"})) > 0; voted != (lenders == MaxAfter) {
			t.Errorf("with %d lenders, voted is %v", lenders, voted)
		}
	}
}

func TestRefusedCallsChangeNothing(t *testing.T) {
	table := New[int](Config{MaxSize: 100})
	acquire := func(id int, key string, exclusive bool) error {
		_, err := table.Acquire(id, key, exclusive)
		return err
	}
	if err := errors.Join(table.Begin(1, Txn{ID: "1"}), table.Begin(2, Txn{ID: "2"}), table.Begin(3, Txn{ID: "3"}),
		acquire(1, "s", false), acquire(2, "x", true), acquire(3, "x", true)); err != nil {
		t.Fatal(err)
	}
	before := table.String()
	for i, c := range []struct{ got, want error }{
		{table.Begin(1, Txn{}), ErrState},
		{acquire(1, "other", false), ErrTooLarge},
		{acquire(3, "other", false), ErrState},
		{acquire(4, "other", false), ErrState},
		{table.Write(1, "s", nil), ErrNotLocked},
		{table.Write(1, "x", nil), ErrNotLocked},
		{table.Write(2, "x", make([]byte, 36)), ErrTooLarge},
		{table.Prepare(3), ErrState},
		{table.Commit(1), ErrState},
		{table.Recover(4, 1, []Write{{Key: "new"}, {Key: "x"}}), ErrState},
		{table.Recover(4, 1, []Write{{Key: "new"}, {Key: "new"}}), ErrState},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("call %d: got %v, want %v", i, c.got, c.want)
		}
	}
	if after := table.String(); after != before {
		t.Errorf("the table went from\n%s\nto\n%s", before, after)
	}
}
