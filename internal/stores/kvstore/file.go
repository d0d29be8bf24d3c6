package kvstore

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

// The file has three buckets, and every value in them is sealed with a checksum.
var (
	dataBucket     = []byte("data")     // the committed state
	preparedBucket = []byte("prepared") // see record
	metaBucket     = []byte("kv")       // the two keys below, commitsKey, and a digest under each other bucket's name
)

const (
	versionKey = "version"
	labelKey   = "label"

	version = "1"
)

// digest sums up a bucket, so that a record cannot go missing unnoticed.
type digest struct{ count, sum uint64 }

func (d *digest) add(sealed []byte)    { d.count++; d.sum += checksumOf(sealed) }
func (d *digest) remove(sealed []byte) { d.count--; d.sum -= checksumOf(sealed) }

func checksumOf(sealed []byte) uint64 { return uint64(binary.BigEndian.Uint32(sealed[len(sealed)-4:])) }

func (d *digest) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, d.count), d.sum)
}

// errWentBack is how damage to the newer meta page shows in an open file.
var errWentBack = fmt.Errorf("%w: the file has lost its last write", boltfile.ErrDamaged)

type file struct {
	path   string
	db     *bbolt.DB
	writer func(func() error) error

	written atomic.Int64 // the number of the last write transaction

	data, prepared digest // only the writer uses them after openFile
}

// contents is what a store needs from its file to start.
type contents struct {
	label   string
	records []record
}

func openFile(ctx context.Context, path string) (*file, contents, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, contents{}, err
	}
	o := boltfile.Options()
	f := &file{path: path, writer: boltfile.Writer(ctx, path, o)}
	err := boltfile.CheckPages(ctx, path)
	if err == nil {
		f.db, err = bbolt.Open(path, 0o600, o)
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = errors.New("the file is in use by another store or process")
	}
	if err != nil {
		return nil, contents{}, err
	}
	found, err := f.load(ctx)
	if err != nil {
		return nil, contents{}, errors.Join(err, f.close())
	}
	return f, found, nil
}

func (f *file) close() error { return f.db.Close() }

func (f *file) load(ctx context.Context) (found contents, err error) {
	fresh := false
	err = f.view(func(v view) (err error) {
		if fresh = v.tx.ID() <= 1; !fresh { // bbolt numbers the first write 2
			found, err = f.verify(ctx, v)
		}
		return err
	})
	if err != nil {
		return contents{}, err
	}
	// An old file gets a write too. Its process may have died between a write
	// and the sync, and Durable will vouch for what the file shows.
	err = f.update(func(tx *bbolt.Tx) error {
		if !fresh {
			return nil
		}
		for _, name := range [][]byte{dataBucket, preparedBucket, metaBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		return errors.Join(putMeta(tx, versionKey, []byte(version)), putMeta(tx, labelKey, nil), f.putDigests(tx))
	})
	if err != nil {
		return contents{}, err
	}
	return found, boltfile.SyncDir(filepath.Dir(f.path))
}

// verify reads every record.
func (f *file) verify(ctx context.Context, v view) (found contents, err error) {
	if v.tx.Bucket(metaBucket) == nil {
		return found, fmt.Errorf("not a kv store, or its %w", boltfile.ErrDamaged)
	}
	stored, err := v.meta(versionKey)
	if err != nil {
		return found, err
	}
	if string(stored) != version {
		return found, fmt.Errorf("the file has format version %s, and this program reads only version %s", stored, version)
	}
	label, err := v.meta(labelKey)
	if err != nil {
		return found, err
	}
	found.label = string(label)

	data := cursor{view: v, bucket: dataBucket}
	for err = data.next(); err == nil && data.key != ""; err = data.next() {
		if err := ctx.Err(); err != nil {
			return found, err
		}
	}
	if err != nil {
		return found, err
	}
	records := cursor{view: v, bucket: preparedBucket}
	for err = records.next(); err == nil && records.key != ""; err = records.next() {
		r, err := decodeRecord(records.key, records.value)
		if err != nil {
			return found, err
		}
		found.records = append(found.records, r)
	}
	f.data, f.prepared = data.seen, records.seen
	return found, err
}

func (f *file) write(b *batch) error {
	return f.update(func(tx *bbolt.Tx) error {
		if err := change(tx, dataBucket, b.data, &f.data); err != nil {
			return err
		}
		if err := change(tx, preparedBucket, b.records, &f.prepared); err != nil {
			return err
		}
		if b.label != "" {
			if err := putMeta(tx, labelKey, []byte(b.label)); err != nil {
				return err
			}
		}
		if b.commits != nil {
			if err := putMeta(tx, commitsKey, b.commits); err != nil {
				return err
			}
		}
		return f.putDigests(tx)
	})
}

// update avoids bbolt's Update, which answers a panic by walking the damaged
// file on a goroutine of its own, where a fault ends the process.
func (f *file) update(do func(*bbolt.Tx) error) error {
	return f.writer(func() error {
		tx, err := f.db.Begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // fails only if Commit has ended it
		id := int64(tx.ID())
		if id <= f.written.Load() {
			return errWentBack
		}
		if err := do(tx); err != nil {
			return err
		}
		if err := tx.Commit(); err != nil {
			return err
		}
		f.written.Store(id)
		return nil
	})
}

func change(tx *bbolt.Tx, name []byte, changes map[string][]byte, d *digest) error {
	bucket := tx.Bucket(name)
	// In key order, since bbolt inserts into sorted slices.
	for _, k := range slices.Sorted(maps.Keys(changes)) {
		key := []byte(k)
		if old := bucket.Get(key); old != nil {
			if _, err := boltfile.Unseal(key, old); err != nil {
				return err
			}
			d.remove(old)
		}
		var err error
		if value := changes[k]; value == nil {
			err = bucket.Delete(key)
		} else {
			sealed := boltfile.Seal(key, value)
			d.add(sealed)
			err = bucket.Put(key, sealed)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *file) putDigests(tx *bbolt.Tx) error {
	return errors.Join(
		putMeta(tx, string(dataBucket), f.data.encode()),
		putMeta(tx, string(preparedBucket), f.prepared.encode()),
	)
}

func putMeta(tx *bbolt.Tx, key string, value []byte) error {
	return tx.Bucket(metaBucket).Put([]byte(key), boltfile.Seal([]byte(key), value))
}
