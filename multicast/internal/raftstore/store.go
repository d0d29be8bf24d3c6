// Package raftstore is a member's data directory: the Raft log and votes in
// BoltDB, snapshots in files, and a checksum on all of it, since BoltDB checks
// only its own meta pages. Any failure to read or write is reported once, and
// is the end of the member.
//
// A checksum on each record cannot show that a record has gone, and one flipped
// bit in a page's header can hide the end of the log or a vote. So each write is
// followed by a digest of all records. That goes in a file of its own, since
// raft-boltdb lets nothing else into its transactions. If a crash has left the
// digest behind, only the checksums and the order of the log can be checked.
package raftstore

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/base/latency"
)

// FileName is that of the BoltDB file within the directory.
const FileName = "raft.db"

// cachedEntries covers those that a leader can have in flight.
const cachedEntries = 256

// Store implements raft.LogStore and raft.StableStore.
type Store struct {
	Snapshots raft.SnapshotStore
	Log       raft.LogStore // the Store itself, behind a cache

	// Failed is told of a full or damaged disk. Appended is told of each entry
	// once it is synced. Set both before Raft starts.
	Failed   func(error)
	Appended func(*raft.Log)

	*file
	covered   atomic.Uint64
	appending atomic.Pointer[time.Time] // since when; nil between appends
	syncs     latency.Counter           // guarded by mu
}

// Open opens or creates dir, and verifies all of it.
func Open(ctx context.Context, dir string, logger hclog.Logger) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, FileName)
	f, err := openFile(ctx, path)
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("data directory %s is in use by another process", dir)
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	s := &Store{file: f, Failed: func(error) {}, Appended: func(*raft.Log) {}}
	s.Log, _ = raft.NewLogCache(cachedEntries, s) // fails only for a size of 0
	files, err := raft.NewFileSnapshotStoreWithLogger(dir, 1, logger)
	if err == nil {
		s.Snapshots = &snapshots{files, s}
		err = errors.Join(boltfile.SyncDir(dir), boltfile.SyncDir(filepath.Dir(dir)), s.verify())
	}
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	removeUnfinished(dir)
	return s, nil
}

// verify checks the snapshot, and that the log belongs with it.
func (s *Store) verify() error {
	list, listErr := s.Snapshots.List() // leaves out what it cannot parse
	first, err := s.FirstIndex()
	if err := errors.Join(listErr, err); err != nil {
		return err
	}
	var covered, term, needed uint64
	if len(list) > 0 {
		_, r, err := s.Snapshots.Open(list[0].ID)
		if os.IsNotExist(err) {
			return fmt.Errorf("%w: snapshot: %w", boltfile.ErrDamaged, err)
		} else if err != nil {
			return err
		}
		_ = r.Close()
		covered, term = list[0].Index, list[0].Term
	}
	if noted := s.Load(snapshotKey); len(noted) == 8 {
		needed = binary.BigEndian.Uint64(noted)
	}
	if needed = max(needed, max(first, 1)-1); covered < needed {
		return fmt.Errorf("%w: the snapshot up to log entry %d is missing or unreadable", boltfile.ErrDamaged, needed)
	}
	for i := 1; i < len(s.entries); i++ {
		if missing := s.entries[i].index - 1; missing != s.entries[i-1].index && missing > covered {
			return fmt.Errorf("%w: log entry %d is missing", boltfile.ErrDamaged, missing)
		}
	}
	return s.cover(covered, term) // a crash may have come first
}

// Close releases the directory.
func (s *Store) Close() error { return s.close() }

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
