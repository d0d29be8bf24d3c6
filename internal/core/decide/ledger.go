package decide

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

const spanLength = 1024 * time.Millisecond

// key is the part of an ID that tells it from others in its span: the low bytes
// of the deadline, and the random ones. All IDs in a log are of one cluster.
type key [16]byte

// ledger holds outcomes compactly, in buckets by deadline. Forgetting drops a
// whole bucket, the collector has no pointers to follow, and since records are
// only appended, a snapshot shares them rather than copying.
type ledger struct {
	buckets []*bucket // by span
	count   int       // of the outcomes in buckets
	spared  []*bucket // by span; never dropped
}

type bucket struct {
	span    int64
	records []byte         // in the format of wire.Bucket
	index   map[key]uint32 // to what follows the key in records
}

func split(id txn.ID) (span int64, k key) { return int64(id.Deadline() / spanLength), key(id[12:]) }

func (b *bucket) end() time.Duration { return time.Duration(b.span+1)*spanLength - time.Millisecond }

func search(buckets []*bucket, span int64) (int, bool) {
	return slices.BinarySearchFunc(buckets, span, func(b *bucket, span int64) int { return cmp.Compare(b.span, span) })
}

func (l *ledger) bucket(span int64) *bucket {
	i, ok := search(l.buckets, span)
	if !ok {
		l.buckets = slices.Insert(l.buckets, i, &bucket{span: span, index: map[key]uint32{}})
	}
	return l.buckets[i]
}

func (l *ledger) add(id txn.ID, head byte, nonces []uint64) {
	span, k := split(id)
	b := l.bucket(span)
	b.records = append(append(b.records, k[:]...), head)
	b.index[k] = uint32(len(b.records) - 1)
	for _, n := range nonces {
		b.records = binary.BigEndian.AppendUint64(b.records, n)
	}
	l.count++
}

// find returns the bytes from a record's head on.
func (l *ledger) find(id txn.ID) ([]byte, bool) {
	span, k := split(id)
	for _, buckets := range [...][]*bucket{l.buckets, l.spared} {
		if i, ok := search(buckets, span); ok {
			if at, ok := buckets[i].index[k]; ok {
				return buckets[i].records[at:], true
			}
		}
	}
	return nil, false
}

func readNonces(tail []byte) []uint64 {
	out := make([]uint64, tail[0])
	for i := range out {
		out[i] = binary.BigEndian.Uint64(tail[1+8*i:])
	}
	return out
}

// oldest returns the latest deadline that the oldest bucket can hold.
func (l *ledger) oldest() (time.Duration, bool) {
	if len(l.buckets) == 0 {
		return 0, false
	}
	return l.buckets[0].end(), true
}

func (l *ledger) dropOldest() {
	l.count -= len(l.buckets[0].index)
	l.buckets = slices.Delete(l.buckets, 0, 1)
}

// spare keeps permanently the buckets whose latest deadline is one of those given.
func (l *ledger) spare(deadlines func(time.Duration) bool) {
	l.buckets = slices.DeleteFunc(l.buckets, func(b *bucket) bool {
		if !deadlines(b.end()) {
			return false
		}
		l.spared, l.count = append(l.spared, b), l.count-len(b.index)
		return true
	})
}

// load takes over a bucket's records from a snapshot.
func (l *ledger) load(span int64, records []byte, withNonces bool) error {
	b := l.bucket(span)
	if b.records != nil {
		return errors.New("a span of outcomes is listed twice")
	}
	b.records = slices.Clip(records)
	for at := 0; at < len(records); {
		head := at + len(key{})
		next := head + 1
		if withNonces && head < len(records) {
			next += 8 * int(records[head])
		}
		if next > len(records) {
			return errors.New("an outcome is cut short")
		}
		b.index[key(records[at:head])] = uint32(head)
		at = next
	}
	l.count += len(b.index)
	return nil
}
