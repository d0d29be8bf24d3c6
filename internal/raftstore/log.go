// Package raftstore is a member's data directory: the Raft log and votes in
// BoltDB, snapshots in files, and a checksum on all of it, since BoltDB checks
// only its own meta pages. Any failure to read or write is reported once, and
// is the end of the member.
package raftstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/optcommit/optcommit/internal/boltfile"
)

const (
	// FileName is that of the BoltDB file within the directory.
	FileName = "raft.db"

	// compactStep bounds how long compaction blocks appends.
	compactStep = 256
)

// Store implements raft.LogStore and raft.StableStore.
type Store struct {
	Snapshots raft.SnapshotStore

	// Failed is told of a full or damaged disk. Appended is told of each entry
	// once it is synced. Set both before Raft starts.
	Failed   func(error)
	Appended func(*raft.Log)

	path  string
	bolt  *raftboltdb.BoltStore
	write func(func() error) error
}

// Open opens or creates dir, and verifies every entry.
func Open(ctx context.Context, dir string, logger hclog.Logger) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	options := boltfile.Options()
	s := &Store{path: filepath.Join(dir, FileName), Failed: func(error) {}, Appended: func(*raft.Log) {}}
	s.write = boltfile.Writer(ctx, s.path, options)
	err := s.write(func() (err error) {
		s.bolt, err = raftboltdb.New(raftboltdb.Options{Path: s.path, BoltOptions: options, MsgpackUseNewTimeFormat: true})
		return err
	})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("data directory %s is in use by another process", dir)
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", s.path, err)
	}
	files, err := raft.NewFileSnapshotStoreWithLogger(dir, 1, logger)
	if err == nil {
		s.Snapshots = &snapshots{files, s}
		err = errors.Join(boltfile.SyncDir(dir), boltfile.SyncDir(filepath.Dir(dir)), boltfile.Guard(s.verify))
	}
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("open %s: %w", s.path, err)
	}
	removeUnfinished(dir)
	return s, nil
}

// verify reads all that Raft will need, so that damage shows at start-up.
func (s *Store) verify() error {
	first, firstErr := s.bolt.FirstIndex()
	last, lastErr := s.bolt.LastIndex()
	snapshot, snapshotErr := s.SnapshotIndex()
	if err := errors.Join(firstErr, lastErr, snapshotErr); err != nil {
		return err
	}
	if first > last || first > snapshot+1 {
		return fmt.Errorf("%w: the log runs from %d to %d, and the snapshot ends at %d", boltfile.ErrDamaged, first, last, snapshot)
	}
	var entry raft.Log
	for i := max(first, 1); i <= last; i++ {
		// Installing a snapshot leaves a hole below it.
		if err := s.Read(i, &entry); err != nil && (i > snapshot || i == first || i == last || !errors.Is(err, raft.ErrLogNotFound)) {
			return fmt.Errorf("%w: log entry %d: %w", boltfile.ErrDamaged, i, err)
		}
	}
	for _, key := range []string{"LastVoteTerm", "LastVoteCand"} {
		if _, err := s.Load(key); err != nil {
			return err
		}
	}
	term, err := s.Load("CurrentTerm")
	if err == nil && last > 0 && (len(term) != 8 || binary.BigEndian.Uint64(term) < entry.Term) {
		err = fmt.Errorf("%w: the current term is missing", boltfile.ErrDamaged)
	}
	return err
}

// Close releases the directory.
func (s *Store) Close() error { return s.bolt.Close() }

func (s *Store) check(doing string, err error) error {
	if err != nil {
		err = fmt.Errorf("%s %s: %w", doing, s.path, err)
		s.Failed(err)
	}
	return err
}

// must ends the calling goroutine where Raft would panic on the error. Its
// deferred calls run, so Raft can still be shut down.
func (s *Store) must(doing string, err error) {
	if s.check(doing, err) != nil {
		runtime.Goexit()
	}
}

func checksum(l *raft.Log) []byte {
	head := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{byte(l.Type)}, l.Index), l.Term)
	return binary.BigEndian.AppendUint32(nil, boltfile.Sum(head, l.Data))
}

// Read returns a verified entry.
func (s *Store) Read(index uint64, l *raft.Log) error {
	*l = raft.Log{}
	if err := boltfile.Guard(func() error { return s.bolt.GetLog(index, l) }); err != nil {
		return err
	}
	if l.Index != index || !bytes.Equal(l.Extensions, checksum(l)) {
		return fmt.Errorf("%w: wrong checksum on log entry %d", boltfile.ErrDamaged, index)
	}
	l.Extensions = nil
	return nil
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
func (s *Store) FirstIndex() (uint64, error) { return s.index(s.bolt.FirstIndex) }

// LastIndex implements raft.LogStore.
func (s *Store) LastIndex() (uint64, error) { return s.index(s.bolt.LastIndex) }

func (s *Store) index(read func() (uint64, error)) (i uint64, err error) {
	err = boltfile.Guard(func() error {
		i, err = read()
		return err
	})
	return i, s.check("read", err)
}

// StoreLog implements raft.LogStore.
func (s *Store) StoreLog(l *raft.Log) error { return s.StoreLogs([]*raft.Log{l}) }

// StoreLogs implements raft.LogStore.
func (s *Store) StoreLogs(logs []*raft.Log) error {
	sealed := make([]*raft.Log, len(logs))
	for i, l := range logs {
		c := *l
		c.Extensions = checksum(l)
		sealed[i] = &c
	}
	if err := s.check("write", s.write(func() error { return s.bolt.StoreLogs(sealed) })); err != nil {
		return err
	}
	for _, l := range logs {
		s.Appended(l)
	}
	return nil
}

// DeleteRange compacts the head of the log in steps. A conflicting tail goes in
// one step, since a crash between two would leave a hole.
func (s *Store) DeleteRange(from, to uint64) error {
	first, err := s.FirstIndex()
	if err != nil {
		return err
	}
	last, err := s.LastIndex()
	for err == nil && from <= to {
		end := to
		if from <= first && to < last {
			end = min(to, first+compactStep-1)
		}
		err = s.check("compact", s.write(func() error { return s.bolt.DeleteRange(from, end) }))
		if err != nil || end == to {
			break
		}
		first, err = s.FirstIndex()
		from = first
	}
	return err
}
