package replica

import (
	"encoding/binary"
	"errors"
	"iter"

	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// Txn is a transaction as a procedure: what it writes depends only on what it reads.
type Txn struct {
	ID   string
	Plan workload.Plan
}

// Effects are the result of one execution. Until they are given to [Data.Write] they are
// tentative, and dropping them undoes the execution.
type Effects struct {
	Txn
	Saw    []string // the writer that each op found
	Writes []store.Row
	Tag    uint64 // for the design to set, if it wants a number kept in the journal
}

// Ops yields the ops of all steps.
func (t Txn) Ops() iter.Seq[workload.Op] {
	return func(yield func(workload.Op) bool) {
		for _, step := range t.Plan {
			for _, op := range step.Ops {
				if !yield(op) {
					return
				}
			}
		}
	}
}

// Execute runs t on the state that read shows, and changes nothing.
func (t Txn) Execute(read func(key int) store.Row) Effects {
	e := Effects{Txn: t}
	for op := range t.Ops() {
		row := read(op.Key)
		if e.Saw = append(e.Saw, row.Writer); op.Write {
			e.Writes = append(e.Writes, store.Row{Key: op.Key, Amount: row.Amount + op.Add, Writer: t.ID})
		}
	}
	return e
}

// Encode returns t as bytes.
func (t Txn) Encode() []byte {
	b := appendInts(appendText(make([]byte, 0, 64), t.ID), len(t.Plan))
	for _, step := range t.Plan {
		b = appendInts(b, step.Participant, len(step.Ops))
		for _, op := range step.Ops {
			writes := 0
			if op.Write {
				writes = 1
			}
			b = binary.AppendVarint(appendInts(b, op.Key, writes), op.Add)
		}
	}
	return b
}

// DecodeTxn reads what [Txn.Encode] wrote.
func DecodeTxn(b []byte) (Txn, error) {
	r := reader{rest: b}
	t := r.txn()
	return t, r.end()
}

func (e Effects) encode() []byte {
	b := appendInts(e.Encode(), int(e.Tag), len(e.Saw))
	for _, writer := range e.Saw {
		b = appendText(b, writer)
	}
	b = appendInts(b, len(e.Writes))
	for _, row := range e.Writes {
		b = binary.AppendVarint(appendInts(b, row.Key), row.Amount)
	}
	return b
}

func decodeEffects(b []byte) (Effects, error) {
	r := reader{rest: b}
	e := Effects{Txn: r.txn(), Tag: uint64(r.int())}
	for range r.count() {
		e.Saw = append(e.Saw, r.text())
	}
	for range r.count() {
		e.Writes = append(e.Writes, store.Row{Key: int(r.int()), Amount: r.int(), Writer: e.ID})
	}
	return e, r.end()
}

func appendInts(b []byte, ints ...int) []byte {
	for _, n := range ints {
		b = binary.AppendVarint(b, int64(n))
	}
	return b
}

func appendText(b []byte, text string) []byte { return append(appendInts(b, len(text)), text...) }

// reader gives zeros once it has failed.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) int() int64 {
	n, size := binary.Varint(r.rest)
	if r.failed = r.failed || size <= 0; r.failed {
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// count reads the length of a list, whose items each take a byte or more.
func (r *reader) count() int {
	n := r.int()
	if r.failed = r.failed || n < 0 || n > int64(len(r.rest)); r.failed {
		return 0
	}
	return int(n)
}

func (r *reader) text() string {
	n := r.count()
	text := string(r.rest[:n])
	r.rest = r.rest[n:]
	return text
}

func (r *reader) txn() Txn {
	t := Txn{ID: r.text()}
	for range r.count() {
		step := workload.Step{Participant: int(r.int())}
		for range r.count() {
			step.Ops = append(step.Ops, workload.Op{Key: int(r.int()), Write: r.int() != 0, Add: r.int()})
		}
		t.Plan = append(t.Plan, step)
	}
	return t
}

func (r *reader) end() error {
	if r.failed || len(r.rest) > 0 {
		return errors.New("a transaction or a row is malformed")
	}
	return nil
}
