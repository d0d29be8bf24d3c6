package raftstore

import (
	"bytes"
	"encoding/binary"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

// Save durably records a value.
func (s *Store) Save(key string, value []byte) error {
	sealed := boltfile.Seal([]byte(key), value)
	return s.update(func() error {
		if err := s.bolt.Set([]byte(key), sealed); err != nil {
			return err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if old := s.values[key]; old != nil {
			s.digest.remove(sumOf(old))
		}
		s.values[key] = sealed
		s.digest.add(sumOf(sealed))
		return nil
	})
}

// Load returns a value, or nil if there is none. It reads from memory, since later
// damage to the file could hide one.
func (s *Store) Load(key string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	value, _ := boltfile.Unseal([]byte(key), s.values[key])
	return bytes.Clone(value)
}

// Set is Save for Raft's goroutines.
func (s *Store) Set(key, value []byte) error {
	s.must("write", s.Save(string(key), value))
	return nil
}

// Get implements raft.StableStore.
func (s *Store) Get(key []byte) ([]byte, error) { return s.Load(string(key)), nil }

// SetUint64 implements raft.StableStore.
func (s *Store) SetUint64(key []byte, value uint64) error {
	encoded := binary.BigEndian.AppendUint64(nil, value)
	if string(key) == "CurrentTerm" && value == 1 {
		// Ending Raft's goroutine here would leave its bootstrap unanswered for
		// ever. Nobody leads or votes in the founding term, so it may go unsaved.
		_ = s.check("write", s.Save(string(key), encoded))
		return nil
	}
	return s.Set(key, encoded)
}

// GetUint64 implements raft.StableStore.
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if len(value) != 8 {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), nil
}
