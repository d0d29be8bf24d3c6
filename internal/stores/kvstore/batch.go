package kvstore

import (
	"context"
	"runtime"
)

// batch is the changes of one write transaction. In both maps nil deletes.
type batch struct {
	data    map[string][]byte
	records map[string][]byte // prepare records by branch ID
	label   string
	commits []byte // see salvage.go
	synced  chan struct{}
}

func newBatch() *batch {
	return &batch{data: map[string][]byte{}, records: map[string][]byte{}, synced: make(chan struct{})}
}

// empty ignores the data, which never comes without the deletion of a record.
func (b *batch) empty() bool { return len(b.records) == 0 && b.label == "" && b.commits == nil }

func (s *Store) startWrite() {
	select {
	case s.kick <- struct{}{}:
	default:
	}
}

func (s *Store) writeBatches() {
	for {
		select {
		case <-s.done:
			return
		case <-s.kick:
		}
		// Go runs a woken goroutine next, so on a busy processor every batch would
		// hold one record. Those who are ready to add theirs go first.
		runtime.Gosched()
		b := s.takeBatch()
		if b == nil {
			continue
		}
		// After a failed write or sync nobody knows what the file holds, so
		// there is no second try.
		if err := s.file.write(b); err != nil {
			_ = s.fault(err)
			return
		}
		s.mu.Lock()
		s.writing = nil
		for id, r := range b.records {
			if r == nil {
				delete(s.branches, id)
			}
		}
		b.data, b.records = nil, nil // ended branches still point to b
		s.mu.Unlock()
		close(b.synced)
	}
}

func (s *Store) takeBatch() *batch {
	s.mu.Lock()
	defer s.mu.Unlock()
	select {
	case <-s.kick: // it was for this batch too
	default:
	}
	if s.err != nil || s.pending.empty() {
		return nil
	}
	s.writing, s.pending = s.pending, newBatch()
	return s.writing
}

// await waits for event while the store runs.
func (s *Store) await(ctx context.Context, event <-chan struct{}) error {
	select {
	case <-event:
		return nil
	case <-s.done:
		return s.Err()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Flush makes all applied commits and all rollbacks durable, without delay.
func (s *Store) Flush(ctx context.Context) error {
	s.mu.Lock()
	last, err := s.writing, s.err
	if !s.pending.empty() {
		last = s.pending
		s.startWrite()
	}
	s.mu.Unlock()
	if err != nil || last == nil {
		return err
	}
	return s.await(ctx, last.synced)
}
