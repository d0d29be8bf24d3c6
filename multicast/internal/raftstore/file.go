package raftstore

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

// firstWrite is bbolt's number for a new file's first transaction.
const firstWrite = 2

// file is the BoltDB file, and what it must hold.
type file struct {
	path    string
	bolt    *raftboltdb.BoltStore
	witness *os.File
	writer  func(func() error) error

	writing   sync.Mutex // held for a write transaction, and taken before mu
	digest    digest
	witnessed uint64
	failure   error

	mu      sync.Mutex
	entries []entrySum        // by index
	values  map[string][]byte // sealed
}

type entrySum struct {
	index uint64
	sum   uint32
}

func sumOf(sealed []byte) uint32 { return binary.BigEndian.Uint32(sealed[len(sealed)-4:]) }

// openFile checks every record before anything is written.
func openFile(ctx context.Context, path string) (*file, error) {
	options, witnessPath := boltfile.Options(), filepath.Join(filepath.Dir(path), witnessName)
	f := &file{path: path, writer: boltfile.Writer(ctx, path, options), values: map[string][]byte{}}
	if err := boltfile.CheckPages(ctx, path); err != nil {
		return nil, err
	}
	witness, err := readWitness(witnessPath)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		if err := boltfile.Guard(f.scan); err != nil {
			return nil, err
		}
	}
	if err := witness.vouch(f.digest); err != nil {
		return nil, err
	}
	f.digest.write = max(f.digest.write, firstWrite-1)
	if f.witness, err = os.OpenFile(witnessPath, os.O_WRONLY|os.O_CREATE, 0o600); err != nil {
		return nil, err
	}
	// Opening is a write, which an old file needs too: its process may have died
	// between a write and the sync, and the member will vouch for what it shows.
	err = f.update(func() (err error) {
		f.bolt, err = raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: options, MsgpackUseNewTimeFormat: true})
		return err
	})
	if err != nil {
		_ = f.close()
		return nil, err
	}
	return f, nil
}

func (f *file) close() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	err := errors.Join(f.witness.Sync(), f.witness.Close())
	if f.bolt != nil {
		err = errors.Join(err, f.bolt.Close())
	}
	return err
}

// scan lists the keys with bbolt, as raft-boltdb cannot, and reads every record.
func (f *file) scan() error {
	options := &bbolt.Options{ReadOnly: true, Timeout: boltfile.Options().Timeout}
	db, err := bbolt.Open(f.path, 0, options)
	if err != nil {
		return err
	}
	defer db.Close()
	reader, err := raftboltdb.New(raftboltdb.Options{Path: f.path, BoltOptions: options})
	if err != nil {
		return err
	}
	defer reader.Close()
	return db.View(func(tx *bbolt.Tx) error {
		if f.digest.write = uint64(tx.ID()); f.digest.write < firstWrite {
			return nil
		}
		logs, conf := tx.Bucket([]byte("logs")), tx.Bucket([]byte("conf"))
		if logs == nil || conf == nil {
			return fmt.Errorf("not a member's log, or its %w", boltfile.ErrDamaged)
		}
		if err := conf.ForEach(func(key, sealed []byte) error {
			if _, err := boltfile.Unseal(key, sealed); err != nil {
				return fmt.Errorf("record %.20q: %w", key, err)
			}
			f.values[string(key)] = bytes.Clone(sealed)
			f.digest.add(sumOf(sealed))
			return nil
		}); err != nil {
			return err
		}
		return logs.ForEach(func(key, _ []byte) error {
			index := binary.BigEndian.Uint64(key)
			sum, err := readEntry(reader, index, new(raft.Log))
			f.entries = append(f.entries, entrySum{index, sum})
			f.digest.add(sum)
			return err
		})
	})
}

// update runs do, which makes one write transaction and notes what it changed.
// There is none after a failed one, since nobody knows what the file then holds.
func (f *file) update(do func() error) error {
	var after digest
	err := f.writer(func() error {
		f.writing.Lock()
		defer f.writing.Unlock()
		if f.failure != nil {
			return f.failure
		}
		if f.failure = boltfile.Guard(f.checkLastWrite); f.failure == nil {
			f.failure = boltfile.Guard(do)
		}
		f.digest.write++
		after = f.digest
		return f.failure
	})
	f.writing.Lock()
	defer f.writing.Unlock()
	if err == nil && after.write > f.witnessed {
		f.witnessed = after.write
		_, err = f.witness.WriteAt(after.witness(), 0)
	}
	if err != nil {
		f.failure = err
	}
	return err
}

// checkLastWrite refuses a file that has gone back by one write, as bbolt does
// without a word when the newer meta page is damaged.
func (f *file) checkLastWrite() error {
	if f.bolt == nil {
		return nil
	}
	_, want := f.span()
	last, err := f.bolt.LastIndex()
	intact := last == want
	for key, sealed := range f.values { // they change only under f.writing
		stored, _ := f.bolt.Get([]byte(key))
		intact = intact && bytes.Equal(stored, sealed)
	}
	if err == nil && !intact {
		err = fmt.Errorf("%w: the file has lost its last write", boltfile.ErrDamaged)
	}
	return err
}

// span returns the first and last index in the log, or zeros.
func (f *file) span() (first, last uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.entries) == 0 {
		return 0, 0
	}
	return f.entries[0].index, f.entries[len(f.entries)-1].index
}

// search needs f.mu or f.writing.
func (f *file) search(index uint64) (int, bool) {
	return slices.BinarySearchFunc(f.entries, index,
		func(e entrySum, index uint64) int { return cmp.Compare(e.index, index) })
}

// forget notes that the entries at places i up to j have gone. It needs both locks.
func (f *file) forget(i, j int) {
	for _, e := range f.entries[i:j] {
		f.digest.remove(e.sum)
	}
	f.entries = slices.Delete(f.entries, i, j)
}
