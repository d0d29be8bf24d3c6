package kvstore

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/locks"
)

// Range is [locks.Owner.ReadRange].
func (b *Branch) Range(ctx context.Context, r locks.Range) ([]locks.Write, error) {
	found, err := b.owner.ReadRange(ctx, r, b.store.committedRange)
	return found, nameLimit(err)
}

// committedRange yields the committed keys and values of a locked range.
func (s *Store) committedRange(r locks.Range, yield func(key string, value []byte) bool) error {
	// A batch leaves memory only once it is in the file, so memory is read first.
	recent := s.recentIn(r)
	keys := slices.Sorted(maps.Keys(recent))
	if r.Reverse {
		slices.Reverse(keys)
	}
	more := true
	// catchUp yields the recent keys for as long as they are due.
	catchUp := func(due func(key string) bool) {
		for ; more && len(keys) > 0 && due(keys[0]); keys = keys[1:] {
			if value := recent[keys[0]]; value != nil {
				more = yield(keys[0], value)
			}
		}
	}
	err := s.view(func(v view) error {
		return v.walk(r, func(key string, value []byte) bool {
			catchUp(func(k string) bool { return k == key || k < key != r.Reverse })
			if _, replaced := recent[key]; more && !replaced {
				more = yield(key, value)
			}
			return more
		})
	})
	if err == nil {
		catchUp(func(string) bool { return true })
	}
	return err
}

// recentIn returns the commits in r that the file may lack. Nil deletes.
func (s *Store) recentIn(r locks.Range) map[string][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	recent := map[string][]byte{}
	for _, b := range []*batch{s.writing, s.pending} {
		if b == nil {
			continue
		}
		for key, value := range b.data {
			if within(r, key) {
				recent[key] = value
			}
		}
	}
	return recent
}

func within(r locks.Range, key string) bool { return r.From <= key && (r.To == "" || key < r.To) }

// walk yields the data in r. As in get, the records just outside it must be sound too, since
// one whose key is damaged could belong inside.
func (v view) walk(r locks.Range, yield func(key string, value []byte) bool) error {
	edge := r.From
	if r.Reverse {
		edge = r.To
	}
	if edge != "" {
		if _, _, err := v.get(dataBucket, edge); err != nil {
			return err
		}
	}
	c := v.tx.Bucket(dataBucket).Cursor()
	step, direction := c.Next, 1
	key, sealed := c.Seek([]byte(edge))
	if r.Reverse {
		step, direction = c.Prev, -1
		if key == nil || edge == "" {
			key, sealed = c.Last()
		} else {
			key, sealed = c.Prev()
		}
	}
	for last := []byte(nil); key != nil; key, sealed = step() {
		if last != nil && bytes.Compare(key, last) != direction {
			return errOutOfOrder
		}
		value, err := boltfile.Unseal(key, sealed)
		if name := string(key); err != nil || !within(r, name) || !yield(name, value) {
			return err
		}
		last = key
	}
	return nil
}
