package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/loadgen/internal/store"
)

// Every value is sealed with a checksum. The names end in the format's version.
var (
	rowBucket     = []byte("rows.1")    // by key
	journalBucket = []byte("journal.1") // Effects, numbered from 0
	recordBucket  = []byte("records.1")
)

// file is the disk's side of [Data].
type file struct {
	db      *bbolt.DB
	writer  func(func() error) error
	commits uint64 // in the journal
}

func numberKey(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func openFile(ctx context.Context, path string) (*file, map[int]store.Row, error) {
	o := boltfile.Options()
	db, err := bbolt.Open(path, 0o600, o)
	if err != nil {
		return nil, nil, fmt.Errorf("open %s: %w", path, err)
	}
	f, rows := &file{db: db, writer: boltfile.Writer(ctx, path, o)}, map[int]store.Row{}
	// An old file gets a write too: its process may have died between a write and the sync.
	err = f.update(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{rowBucket, journalBucket, recordBucket} {
			if _, err := tx.CreateBucketIfNotExists(name); err != nil {
				return err
			}
		}
		if last, _ := tx.Bucket(journalBucket).Cursor().Last(); last != nil {
			f.commits = binary.BigEndian.Uint64(last) + 1
		}
		return nil
	})
	if err == nil {
		err = f.scan(rowBucket, nil, func(key, value []byte) (bool, error) {
			r := NewReader(value)
			row := store.Row{Key: int(binary.BigEndian.Uint64(key)), Amount: r.Int(), Writer: r.Text()}
			rows[row.Key] = row
			return true, r.End()
		})
	}
	if err = errors.Join(err, boltfile.SyncDir(filepath.Dir(path))); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("open %s: %w", path, err), db.Close())
	}
	return f, rows, nil
}

func (f *file) update(do func(*bbolt.Tx) error) error {
	return f.writer(func() error { return f.db.Update(do) })
}

func (f *file) write(b *batch) error {
	return f.update(func(tx *bbolt.Tx) (err error) {
		put := func(bucket *bbolt.Bucket, key, value []byte) {
			err = errors.Join(err, bucket.Put(key, boltfile.Seal(key, value)))
		}
		journal, rows := tx.Bucket(journalBucket), map[int]store.Row{}
		journal.FillPercent = 1 // it grows only at its end
		for _, e := range b.commits {
			put(journal, numberKey(f.commits), e.encode())
			f.commits++
			for _, row := range e.Writes {
				rows[row.Key] = row
			}
		}
		// In key order, since bbolt inserts into sorted slices.
		for _, key := range slices.Sorted(maps.Keys(rows)) {
			row := rows[key]
			put(tx.Bucket(rowBucket), numberKey(uint64(key)), AppendText(binary.AppendVarint(nil, row.Amount), row.Writer))
		}
		for _, key := range slices.Sorted(maps.Keys(b.records)) {
			if value := b.records[key]; value != nil {
				put(tx.Bucket(recordBucket), []byte(key), value)
			} else {
				err = errors.Join(err, tx.Bucket(recordBucket).Delete([]byte(key)))
			}
		}
		return err
	})
}

// scan goes through a bucket from a key on, for as long as each wants more.
func (f *file) scan(bucket, from []byte, each func(key, value []byte) (more bool, err error)) error {
	return f.db.View(func(tx *bbolt.Tx) error {
		c := tx.Bucket(bucket).Cursor()
		for key, sealed := c.Seek(from); key != nil; key, sealed = c.Next() {
			value, err := boltfile.Unseal(key, sealed)
			if err != nil {
				return err
			}
			if more, err := each(key, value); !more || err != nil {
				return err
			}
		}
		return nil
	})
}
