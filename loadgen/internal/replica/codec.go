package replica

import (
	"encoding/binary"
	"errors"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// AppendInts appends numbers for [Reader.Int] or [Reader.Count].
func AppendInts[N ~int | ~int64 | ~uint64 | ~uint8](b []byte, ints ...N) []byte {
	for _, n := range ints {
		b = binary.AppendVarint(b, int64(n))
	}
	return b
}

// AppendText appends a string for [Reader.Text].
func AppendText(b []byte, text string) []byte { return append(AppendInts(b, len(text)), text...) }

// Reader reads records and messages. It gives zeros once it has failed.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a reader of b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Int reads a number.
func (r *Reader) Int() int64 {
	n, size := binary.Varint(r.rest)
	if r.failed = r.failed || size <= 0; r.failed {
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// Count reads the length of a list, whose items each take a byte or more.
func (r *Reader) Count() int {
	n := r.Int()
	if r.failed = r.failed || n < 0 || n > int64(len(r.rest)); r.failed {
		return 0
	}
	return int(n)
}

// Text reads a string.
func (r *Reader) Text() string {
	n := r.Count()
	text := string(r.rest[:n])
	r.rest = r.rest[n:]
	return text
}

// Txn reads what [Txn.Encode] wrote.
func (r *Reader) Txn() Txn {
	t := Txn{ID: r.Text()}
	for range r.Count() {
		step := workload.Step{Participant: int(r.Int())}
		for range r.Count() {
			step.Ops = append(step.Ops, workload.Op{Key: int(r.Int()), Write: r.Int() != 0, Add: r.Int()})
		}
		t.Plan = append(t.Plan, step)
	}
	return t
}

// More reports whether something is left to read.
func (r *Reader) More() bool { return !r.failed && len(r.rest) > 0 }

// End fails unless all was read, and no more.
func (r *Reader) End() error {
	if r.failed || len(r.rest) > 0 {
		return errors.New("a message or a record is malformed")
	}
	return nil
}
