package kvstore

import (
	"encoding/binary"
	"fmt"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/locks"
)

// record is a prepare record. Its key is the branch's ID, and its value, with
// all numbers as unsigned varints:
//
//	order  { key length  key  value length + 1, or 0 to delete  value }
type record struct {
	id     string
	order  uint64
	writes []locks.Write
}

func (r record) encode() []byte {
	size := binary.MaxVarintLen64
	for _, w := range r.writes {
		size += len(w.Key) + len(w.Value) + 2*binary.MaxVarintLen32
	}
	b := binary.AppendUvarint(make([]byte, 0, size), r.order)
	for _, w := range r.writes {
		b = append(binary.AppendUvarint(b, uint64(len(w.Key))), w.Key...)
		if w.Value == nil {
			b = append(b, 0)
		} else {
			b = append(binary.AppendUvarint(b, uint64(len(w.Value))+1), w.Value...)
		}
	}
	return b
}

// decodeRecord returns a record whose values are parts of b.
func decodeRecord(id string, b []byte) (record, error) {
	ok := true
	number := func() uint64 {
		v, n := binary.Uvarint(b)
		ok = ok && n > 0
		b = b[max(n, 0):]
		return v
	}
	take := func(n uint64) (part []byte) {
		if ok = ok && n <= uint64(len(b)); ok {
			part, b = b[:n:n], b[n:]
		}
		return part
	}
	r := record{id: id, order: number()}
	for ok && len(b) > 0 {
		w := locks.Write{Key: string(take(number()))}
		if n := number(); n > 0 {
			w.Value = take(n - 1)
		}
		ok = ok && w.Key != ""
		r.writes = append(r.writes, w)
	}
	if !ok || len(r.writes) == 0 {
		return record{}, fmt.Errorf("%w: the prepare record of branch %q cannot be parsed", boltfile.ErrDamaged, id)
	}
	return r, nil
}
