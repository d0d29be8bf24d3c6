package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"github.com/optcommit/optcommit/internal/boltfile"
)

const (
	// compactStep bounds how long compaction blocks appends.
	compactStep = 256

	entryHead = 1 + 8
)

func logKey(index uint64) []byte { return binary.BigEndian.AppendUint64(nil, index) }

// sealEntry leaves out Extensions, which no member sets, and AppendedAt, which
// only Raft's own metrics read.
func sealEntry(key []byte, l *raft.Log) []byte {
	b := append(make([]byte, 0, entryHead+len(l.Data)+4), byte(l.Type))
	b = append(binary.BigEndian.AppendUint64(b, l.Term), l.Data...)
	return binary.BigEndian.AppendUint32(b, boltfile.Sum(key, b))
}

// Read returns a verified entry.
func (s *Store) Read(index uint64, l *raft.Log) error {
	return s.viewLog(func(log *bbolt.Bucket) error {
		key := logKey(index)
		sealed := log.Get(key)
		if sealed == nil {
			return raft.ErrLogNotFound
		}
		b, err := boltfile.Unseal(key, sealed)
		if err != nil {
			return fmt.Errorf("log entry %d: %w", index, err)
		}
		*l = raft.Log{Index: index, Type: raft.LogType(b[0]), Term: binary.BigEndian.Uint64(b[1:]), Data: bytes.Clone(b[entryHead:])}
		return nil
	})
}

// GetLog is Read for Raft's goroutines.
func (s *Store) GetLog(index uint64, l *raft.Log) error {
	err := s.Read(index, l)
	if !errors.Is(err, raft.ErrLogNotFound) {
		s.must("read", err)
	}
	return err
}

// FirstIndex implements raft.LogStore.
func (s *Store) FirstIndex() (uint64, error) { return s.index((*bbolt.Cursor).First) }

// LastIndex implements raft.LogStore.
func (s *Store) LastIndex() (uint64, error) { return s.index((*bbolt.Cursor).Last) }

func (s *Store) index(move func(*bbolt.Cursor) (key, sealed []byte)) (i uint64, err error) {
	err = s.viewLog(func(log *bbolt.Bucket) error {
		key, sealed := move(log.Cursor())
		if key == nil {
			return nil
		}
		i = binary.BigEndian.Uint64(key)
		_, err := boltfile.Unseal(key, sealed)
		return err
	})
	return i, s.check("read", err)
}

// StoreLog implements raft.LogStore.
func (s *Store) StoreLog(l *raft.Log) error { return s.StoreLogs([]*raft.Log{l}) }

// StoreLogs implements raft.LogStore.
func (s *Store) StoreLogs(logs []*raft.Log) error {
	s.appending.Store(new(time.Now()))
	defer s.appending.Store(nil)
	if err := s.check("write", s.update(func(c *change) error {
		log := c.tx.Bucket(logBucket)
		log.FillPercent = 1 // nothing is inserted in the middle
		for _, l := range logs {
			key := logKey(l.Index)
			if err := c.put(log, key, sealEntry(key, l)); err != nil {
				return err
			}
		}
		return nil
	})); err != nil {
		return err
	}
	for _, l := range logs {
		s.Appended(l)
	}
	return nil
}

// Appending returns how long the present call of StoreLogs has taken, or 0.
func (s *Store) Appending() time.Duration {
	if since := s.appending.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// DeleteRange compacts the head of the log in steps. A conflicting tail goes in
// one step, since a crash between two would leave a hole.
func (s *Store) DeleteRange(from, to uint64) error {
	for more := true; more; {
		if err := s.update(func(c *change) (err error) {
			more, err = c.deleteSome(from, to)
			return err
		}); err != nil {
			return s.check("compact", err)
		}
	}
	return nil
}

func (c *change) deleteSome(from, to uint64) (more bool, err error) {
	log, start, end := c.tx.Bucket(logBucket), logKey(from), logKey(to)
	cursor := log.Cursor()
	first, _ := cursor.First()
	last, _ := cursor.Last()
	head := bytes.Compare(start, first) <= 0 && bytes.Compare(end, last) < 0
	var keys [][]byte // deleting under a cursor makes it skip
	for key, sealed := cursor.Seek(start); key != nil && bytes.Compare(key, end) <= 0; key, sealed = cursor.Next() {
		if more = head && len(keys) == compactStep; more {
			break
		}
		c.digest.remove(sealed)
		keys = append(keys, key)
	}
	for _, key := range keys {
		if err := log.Delete(key); err != nil {
			return false, err
		}
	}
	return more, nil
}
