package sqlitestore

import (
	"context"
	"slices"
	"sync"
)

// stack knows which records are in the file, and lets others wait for their fate. Records
// have rising numbers, which a store never uses twice while it is open.
type stack struct {
	mu        sync.Mutex
	records   []stacked     // oldest first
	last      int64         // the highest number given out
	confirmed int64         // every record up to this number has committed, or was undone before
	undos     *undoing      // the latest
	changed   chan struct{} // made by whoever waits, and closed at the next change
}

type stacked struct {
	seq    int64
	branch string
}

// undoing is a range of numbers whose records were undone. Only waiters keep old ones alive.
type undoing struct {
	oldest, newest int64
	next           *undoing
}

func (k *stack) change(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
	if k.changed != nil {
		close(k.changed)
		k.changed = nil
	}
}

// next returns the number for a new record, and that of the last confirmed one.
func (k *stack) next() (seq, confirmed int64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last++
	return k.last, k.confirmed
}

func (k *stack) push(seq int64, branch string) {
	k.change(func() { k.records, k.last = append(k.records, stacked{seq, branch}), max(k.last, seq) })
}

func (k *stack) confirm(seq int64) { k.change(func() { k.confirmed = max(k.confirmed, seq) }) }

// deleted reports that the records up to a confirmed number have left the file.
func (k *stack) deleted(upTo int64) {
	k.change(func() { k.records = slices.DeleteFunc(k.records, func(r stacked) bool { return r.seq <= upTo }) })
}

// undone reports that the records from oldest on have been undone.
func (k *stack) undone(oldest int64) {
	k.change(func() {
		k.records = slices.DeleteFunc(k.records, func(r stacked) bool { return r.seq >= oldest })
		k.undos.next = &undoing{oldest: oldest, newest: k.last}
		k.undos = k.undos.next
	})
}

// deletable returns the number up to which records can be deleted, or 0 if there are none.
func (k *stack) deletable() int64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	if len(k.records) == 0 || k.records[0].seq > k.confirmed {
		return 0
	}
	return k.confirmed
}

func (k *stack) contents() []stacked {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Clone(k.records)
}

// mark is taken before a read, for awaitFate.
func (k *stack) mark() *undoing {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.undos
}

// awaitFate waits until a record that was read after since is confirmed or undone.
func (k *stack) awaitFate(ctx context.Context, seq int64, since *undoing) (confirmed bool, err error) {
	err = k.await(ctx, func() bool {
		for ; since.next != nil; since = since.next {
			if since.next.oldest <= seq && seq <= since.next.newest {
				return true
			}
		}
		confirmed = seq <= k.confirmed
		return confirmed
	})
	return confirmed, err
}

// awaitSettled waits until no record is unconfirmed.
func (k *stack) awaitSettled(ctx context.Context) error {
	return k.await(ctx, func() bool { return len(k.records) == 0 || k.records[len(k.records)-1].seq <= k.confirmed })
}

func (k *stack) awaitDeleted(ctx context.Context, upTo int64) error {
	return k.await(ctx, func() bool { return len(k.records) == 0 || k.records[0].seq > upTo })
}

func (k *stack) await(ctx context.Context, ready func() bool) error {
	for {
		changed := k.unless(ready)
		if changed == nil {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// unless returns a channel that the next change closes, or nil if ready holds.
func (k *stack) unless(ready func() bool) <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	if ready() {
		return nil
	}
	if k.changed == nil {
		k.changed = make(chan struct{})
	}
	return k.changed
}
