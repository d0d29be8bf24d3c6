package kvstore

import (
	"bytes"
	"context"
	"maps"
	"slices"
)

// committed returns a copy of the committed value of a locked key, or nil.
func (s *Store) committed(key string) ([]byte, error) {
	s.mu.Lock()
	value, found := s.pending.data[key]
	if !found && s.writing != nil {
		value, found = s.writing.data[key]
	}
	s.mu.Unlock()
	if found {
		return bytes.Clone(value), nil
	}
	// A batch leaves memory only once it is in the file.
	err := s.view(func(v view) error {
		stored, _, err := v.get(dataBucket, key)
		value = bytes.Clone(stored)
		return err
	})
	return value, err
}

// view reads the file. An error from f is a fault.
func (s *Store) view(f func(view) error) error {
	s.mu.Lock()
	err := s.useFile()
	s.mu.Unlock()
	if err != nil {
		return err
	}
	defer s.users.Done()
	if err := s.file.view(f); err != nil {
		return s.fault(err)
	}
	return nil
}

// useFile keeps the file open until s.users.Done.
func (s *Store) useFile() error {
	if s.err == nil {
		s.users.Add(1)
	}
	return s.err
}

// Scan calls f with a copy of each committed value, by rising key, as of one
// moment at which every earlier Commit has been applied. It takes no locks. f
// must not wait for the store: the file may be unable to grow until Scan ends.
func (s *Store) Scan(ctx context.Context, f func(key string, value []byte) error) error {
	if err := s.awaitCommitted(ctx); err != nil {
		return err
	}
	v, recent, err := s.snapshot()
	if err != nil {
		return s.fault(err)
	}
	defer s.users.Done()
	defer v.close()

	keys := slices.Sorted(maps.Keys(recent))
	stored := cursor{view: v, bucket: dataBucket}
	if err := stored.next(); err != nil {
		return s.fault(err)
	}
	for stored.key != "" || len(keys) > 0 {
		key, value := stored.key, stored.value
		if len(keys) > 0 && (key == "" || keys[0] <= key) {
			key, value, keys = keys[0], bytes.Clone(recent[keys[0]]), keys[1:]
		}
		if key == stored.key {
			if err := stored.next(); err != nil {
				return s.fault(err)
			}
		}
		select {
		case <-s.done:
			return s.Err()
		case <-ctx.Done():
			return ctx.Err()
		default:
		}
		if value != nil {
			if err := f(key, value); err != nil {
				return err
			}
		}
	}
	return nil
}

// awaitCommitted waits for the branches whose commit overtook a lender's.
func (s *Store) awaitCommitted(ctx context.Context) error {
	var waits []chan struct{}
	s.mu.Lock()
	for _, b := range s.branches {
		if b.state == committed {
			if b.applied == nil {
				b.applied = make(chan struct{})
			}
			waits = append(waits, b.applied)
		}
	}
	s.mu.Unlock()
	for _, applied := range waits {
		if err := s.await(ctx, applied); err != nil {
			return err
		}
	}
	return nil
}

// snapshot returns a view of the file and the commits that it may lack. It has
// all of the batch being written or none, and the result is the same.
func (s *Store) snapshot() (view, map[string][]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.useFile(); err != nil {
		return view{}, nil, err
	}
	v, err := s.file.begin()
	if err != nil {
		s.users.Done()
		return view{}, nil, err
	}
	recent := map[string][]byte{}
	if s.writing != nil {
		maps.Copy(recent, s.writing.data)
	}
	maps.Copy(recent, s.pending.data)
	return v, recent, nil
}
