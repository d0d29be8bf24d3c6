package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/base/latency"
)

// compactStep bounds how long compaction blocks appends.
const compactStep = 256

// checksum is stored in an entry's Extensions, which no member sets otherwise.
func checksum(l *raft.Log) []byte {
	head := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{byte(l.Type)}, l.Index), l.Term)
	return binary.BigEndian.AppendUint32(nil, boltfile.Sum(head, l.Data))
}

// readEntry is for an entry that should be there.
func readEntry(bolt *raftboltdb.BoltStore, index uint64, l *raft.Log) (sum uint32, err error) {
	var stored raft.Log
	err = boltfile.Guard(func() error { return bolt.GetLog(index, &stored) })
	if err == nil && (stored.Index != index || !bytes.Equal(stored.Extensions, checksum(&stored))) {
		err = errors.New("wrong checksum")
	}
	if err != nil {
		return 0, fmt.Errorf("%w: log entry %d: %s", boltfile.ErrDamaged, index, err.Error())
	}
	*l = raft.Log{Index: index, Term: stored.Term, Type: stored.Type, Data: stored.Data}
	return sumOf(stored.Extensions), nil
}

func (s *Store) has(index uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, ok := s.search(index)
	return ok
}

// Read returns a verified entry.
func (s *Store) Read(index uint64, l *raft.Log) (err error) {
	if s.has(index) {
		_, err = readEntry(s.bolt, index, l)
		if err == nil || s.has(index) { // else it was being deleted
			return err
		}
	}
	return raft.ErrLogNotFound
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
func (s *Store) FirstIndex() (uint64, error) {
	first, _ := s.span()
	return first, nil
}

// LastIndex implements raft.LogStore.
func (s *Store) LastIndex() (uint64, error) {
	_, last := s.span()
	return last, nil
}

// StoreLog implements raft.LogStore.
func (s *Store) StoreLog(l *raft.Log) error { return s.StoreLogs([]*raft.Log{l}) }

// StoreLogs implements raft.LogStore.
func (s *Store) StoreLogs(logs []*raft.Log) error {
	began := time.Now()
	s.appending.Store(&began)
	defer s.appending.Store(nil)
	sealed := make([]*raft.Log, len(logs))
	for i, l := range logs {
		sealed[i] = &raft.Log{Index: l.Index, Term: l.Term, Type: l.Type, Data: l.Data, Extensions: checksum(l)}
	}
	if err := s.check("write", s.update(func() error {
		if err := s.bolt.StoreLogs(sealed); err != nil {
			return err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.syncs.Add(time.Since(began))
		for _, l := range sealed {
			i, replaced := s.search(l.Index)
			if replaced {
				s.forget(i, i+1)
			}
			s.entries = slices.Insert(s.entries, i, entrySum{l.Index, sumOf(l.Extensions)})
			s.digest.add(sumOf(l.Extensions))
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

// Syncs returns how long the calls of StoreLogs have taken.
func (s *Store) Syncs() latency.Histogram {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.syncs.Read()
}

// DeleteRange compacts the head of the log in steps. A conflicting tail goes in
// one step, since a crash between two would leave a hole.
func (s *Store) DeleteRange(from, to uint64) error {
	for more := true; more; {
		if err := s.update(func() error {
			i, _ := s.search(from)
			j, found := s.search(to)
			if found {
				j++
			}
			end := to
			if more = i == 0 && j < len(s.entries) && j > compactStep; more {
				j, end = compactStep, s.entries[compactStep-1].index
			}
			s.mu.Lock() // first, so that a reader does not take the loss for damage
			s.forget(i, max(i, j))
			s.mu.Unlock()
			return s.bolt.DeleteRange(from, end)
		}); err != nil {
			return s.check("compact", err)
		}
	}
	return nil
}
