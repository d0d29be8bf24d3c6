package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

// snapshotKey is that of the last snapshot's index. A follower that has just
// installed one has no log, so only this shows that the snapshot has gone.
const snapshotKey = "Snapshot"

// snapshots adds to Raft's file store, which checks a snapshot's contents, a
// check of its index, term and configuration: their sum starts the contents.
type snapshots struct {
	*raft.FileSnapshotStore
	store *Store
}

func metaSum(index, term uint64, c raft.Configuration, configIndex uint64) []byte {
	var head []byte
	for _, n := range []uint64{index, term, configIndex} {
		head = binary.BigEndian.AppendUint64(head, n)
	}
	for _, s := range c.Servers {
		head = fmt.Appendf(head, "%d %s %s\n", s.Suffrage, s.ID, s.Address)
	}
	return binary.BigEndian.AppendUint32(nil, boltfile.Sum(head))
}

func (s *snapshots) check(err error) error {
	if err != nil {
		err = fmt.Errorf("snapshot in %s: %w", filepath.Dir(s.store.path), err)
		s.store.Failed(err)
	}
	return err
}

func (s *snapshots) Create(
	v raft.SnapshotVersion, index, term uint64, c raft.Configuration, configIndex uint64, t raft.Transport,
) (raft.SnapshotSink, error) {
	file, err := s.FileSnapshotStore.Create(v, index, term, c, configIndex, t)
	if err != nil {
		return nil, s.check(err)
	}
	out := &sink{file, s, index, term}
	_, err = out.Write(metaSum(index, term, c, configIndex))
	return out, err
}

type sink struct {
	raft.SnapshotSink
	parent      *snapshots
	index, term uint64
}

func (s *sink) Write(p []byte) (int, error) {
	n, err := s.SnapshotSink.Write(p)
	return n, s.parent.check(err)
}

func (s *sink) Close() error {
	err := s.SnapshotSink.Close()
	if err == nil {
		err = s.parent.store.Save(snapshotKey, binary.BigEndian.AppendUint64(nil, s.index))
	}
	if err == nil {
		err = s.parent.store.cover(s.index, s.term)
	}
	return s.parent.check(err)
}

// cover takes note of a durable snapshot. Unless the log has the snapshot's last
// entry, the entries before that may have been overruled. Raft would keep some,
// and as a leader hand them to a lagging follower as committed.
func (s *Store) cover(index, term uint64) error {
	first, err := s.FirstIndex()
	if err == nil && first > 0 && first <= index {
		var last raft.Log
		if err = s.Read(index, &last); errors.Is(err, raft.ErrLogNotFound) || err == nil && last.Term != term {
			err = s.Log.DeleteRange(first, index)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil && index > s.covered.Load() {
		s.covered.Store(index)
	}
	return err
}

// Covered returns the last index that a snapshot covers, or 0.
func (s *Store) Covered() uint64 { return s.covered.Load() }

func (s *snapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, r, err := s.FileSnapshotStore.Open(id)
	if os.IsNotExist(err) {
		return nil, nil, err // a newer snapshot has just replaced it
	} else if err != nil {
		return nil, nil, s.check(fmt.Errorf("%w: %w", boltfile.ErrDamaged, err))
	}
	info, err := os.Stat(filepath.Join(filepath.Dir(s.store.path), "snapshots", id, "state.bin"))
	if err != nil {
		_ = r.Close()
		return nil, nil, err // replaced, as above
	}
	sum := make([]byte, 4)
	if _, err := io.ReadFull(r, sum); err != nil || meta.Version != raft.SnapshotVersionMax || meta.Size != info.Size() ||
		!bytes.Equal(sum, metaSum(meta.Index, meta.Term, meta.Configuration, meta.ConfigurationIndex)) {
		_ = r.Close()
		return nil, nil, s.check(fmt.Errorf("%w: the metadata of %s does not match its contents", boltfile.ErrDamaged, id))
	}
	meta.Size -= int64(len(sum))
	return meta, r, nil
}

// removeUnfinished deletes snapshots that a crash cut short. Raft ignores them,
// but would leave them for ever.
func removeUnfinished(dir string) {
	dir = filepath.Join(dir, "snapshots")
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), ".tmp") {
			_ = os.RemoveAll(filepath.Join(dir, e.Name()))
		}
	}
}
