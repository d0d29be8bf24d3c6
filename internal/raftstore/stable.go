package raftstore

import (
	"encoding/binary"
	"errors"
	"fmt"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/optcommit/optcommit/internal/boltfile"
)

// Save durably records a value.
func (s *Store) Save(key string, value []byte) error {
	return s.write(func() error { return s.bolt.Set([]byte(key), boltfile.Seal([]byte(key), value)) })
}

// Load returns a verified value, or nil if there is none.
func (s *Store) Load(key string) (value []byte, err error) {
	err = boltfile.Guard(func() error {
		sealed, err := s.bolt.Get([]byte(key))
		if errors.Is(err, raftboltdb.ErrKeyNotFound) {
			return nil
		} else if err == nil {
			value, err = boltfile.Unseal([]byte(key), sealed)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("record %s: %w", key, err)
	}
	return value, nil
}

// Set is Save for Raft's goroutines.
func (s *Store) Set(key, value []byte) error {
	s.must("write", s.Save(string(key), value))
	return nil
}

// Get is Load for Raft's goroutines.
func (s *Store) Get(key []byte) ([]byte, error) {
	value, err := s.Load(string(key))
	s.must("read", err)
	return value, nil
}

// SetUint64 implements raft.StableStore.
func (s *Store) SetUint64(key []byte, value uint64) error {
	return s.Set(key, binary.BigEndian.AppendUint64(nil, value))
}

// GetUint64 implements raft.StableStore.
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if len(value) != 8 {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), nil
}
