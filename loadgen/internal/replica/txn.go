package replica

import (
	"encoding/binary"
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
	b := AppendInts(AppendText(make([]byte, 0, 64), t.ID), len(t.Plan))
	for _, step := range t.Plan {
		b = AppendInts(b, step.Participant, len(step.Ops))
		for _, op := range step.Ops {
			writes := 0
			if op.Write {
				writes = 1
			}
			b = binary.AppendVarint(AppendInts(b, op.Key, writes), op.Add)
		}
	}
	return b
}

// DecodeTxn reads what [Txn.Encode] wrote.
func DecodeTxn(b []byte) (Txn, error) {
	r := NewReader(b)
	t := r.Txn()
	return t, r.End()
}

func (e Effects) encode() []byte {
	b := AppendInts(e.Encode(), int(e.Tag), len(e.Saw))
	for _, writer := range e.Saw {
		b = AppendText(b, writer)
	}
	b = AppendInts(b, len(e.Writes))
	for _, row := range e.Writes {
		b = binary.AppendVarint(AppendInts(b, row.Key), row.Amount)
	}
	return b
}

func decodeEffects(b []byte) (Effects, error) {
	r := NewReader(b)
	e := Effects{Txn: r.Txn(), Tag: uint64(r.Int())}
	for range r.Count() {
		e.Saw = append(e.Saw, r.Text())
	}
	for range r.Count() {
		e.Writes = append(e.Writes, store.Row{Key: int(r.Int()), Amount: r.Int(), Writer: e.ID})
	}
	return e, r.End()
}
