package raftstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"go.etcd.io/bbolt"

	"github.com/optcommit/optcommit/internal/boltfile"
)

// The file has three buckets, and every value in them is sealed with a checksum.
var (
	logBucket   = []byte("log")    // index: type (1), term (8), data
	valueBucket = []byte("values") // Raft's term and vote, and the member's own records
	// headBucket is small enough to lie within the root page, which is written
	// anyway, and to which only the checksummed meta page points.
	headBucket = []byte("raft")
	headKey    = []byte("head") // version (4), digest (16)
)

const version = 1

// digest is the number of records, and the sum of their checksums.
type digest struct{ count, sum uint64 }

func (d *digest) add(sealed []byte)    { d.count++; d.sum += checksumOf(sealed) }
func (d *digest) remove(sealed []byte) { d.count--; d.sum -= checksumOf(sealed) }

func checksumOf(sealed []byte) uint64 { return uint64(binary.BigEndian.Uint32(sealed[len(sealed)-4:])) }

func readHead(tx *bbolt.Tx) (digest, error) {
	b := tx.Bucket(headBucket)
	if b == nil {
		return digest{}, fmt.Errorf("not a member's log, or its %w", boltfile.ErrDamaged)
	}
	head, err := boltfile.Unseal(headKey, b.Get(headKey))
	if err != nil {
		return digest{}, err
	}
	if v := binary.BigEndian.Uint32(head); v != version {
		return digest{}, fmt.Errorf("the file has format version %d, and this program reads version %d", v, version)
	}
	return digest{binary.BigEndian.Uint64(head[4:]), binary.BigEndian.Uint64(head[12:])}, nil
}

func writeHead(tx *bbolt.Tx, d digest) error {
	head := binary.BigEndian.AppendUint32(nil, version)
	head = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(head, d.count), d.sum)
	return tx.Bucket(headBucket).Put(headKey, boltfile.Seal(headKey, head))
}

type file struct {
	path    string
	db      *bbolt.DB
	writer  func(func() error) error
	written atomic.Int64 // the number of the last write transaction
	failure atomic.Pointer[error]
}

// openFile reads every record, and returns those of valueBucket.
func openFile(ctx context.Context, path string) (f *file, values map[string][]byte, err error) {
	options := boltfile.Options()
	f = &file{path: path, writer: boltfile.Writer(ctx, path, options)}
	if err := boltfile.CheckPages(ctx, path); err != nil {
		return nil, nil, err
	}
	if f.db, err = bbolt.Open(path, 0o600, options); err != nil {
		return nil, nil, err
	}
	// An old file gets a write too. Its process may have died between a write
	// and the sync, and the member will vouch for what the file shows.
	err = f.update(func(c *change) (err error) {
		values, err = scan(c.tx, c.digest)
		return err
	})
	if err != nil {
		return nil, nil, errors.Join(err, f.db.Close())
	}
	return f, values, nil
}

func scan(tx *bbolt.Tx, want digest) (map[string][]byte, error) {
	values := map[string][]byte{}
	var seen digest
	for _, name := range [][]byte{logBucket, valueBucket} {
		b := tx.Bucket(name)
		if b == nil {
			return nil, fmt.Errorf("%w: bucket %q is missing", boltfile.ErrDamaged, name)
		}
		if err := b.ForEach(func(key, sealed []byte) error {
			value, err := boltfile.Unseal(key, sealed)
			if err != nil {
				return fmt.Errorf("record %.20q of bucket %q: %w", key, name, err)
			}
			if seen.add(sealed); bytes.Equal(name, valueBucket) {
				values[string(key)] = bytes.Clone(value)
			}
			return nil
		}); err != nil {
			return nil, err
		}
	}
	if seen != want {
		return nil, fmt.Errorf("%w: the file's %d records do not match its digest of %d", boltfile.ErrDamaged, seen.count, want.count)
	}
	return values, nil
}

// begin refuses a file that has gone back by one write, as bbolt does without a
// word when the newer meta page is damaged.
func (f *file) begin(writable bool) (*bbolt.Tx, error) {
	least := f.written.Load()
	tx, err := f.db.Begin(writable)
	if err != nil {
		return nil, err
	}
	if writable {
		least++
	}
	if int64(tx.ID()) < least {
		_ = tx.Rollback()
		return nil, fmt.Errorf("%w: the file has lost its last write", boltfile.ErrDamaged)
	}
	return tx, nil
}

func (f *file) viewLog(do func(*bbolt.Bucket) error) error {
	return boltfile.Guard(func() error {
		tx, err := f.begin(false)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		return do(tx.Bucket(logBucket))
	})
}

// change is a write transaction.
type change struct {
	tx     *bbolt.Tx
	digest digest
}

// update makes no write after a failed one, since nobody knows what the file holds.
func (f *file) update(do func(*change) error) error {
	if failure := f.failure.Load(); failure != nil {
		return *failure
	}
	err := f.transact(do)
	if err != nil {
		f.failure.Store(&err)
	}
	return err
}

// transact avoids bbolt's Update, which answers a panic by walking the damaged
// file on a goroutine of its own, where a fault ends the process.
func (f *file) transact(do func(*change) error) error {
	return f.writer(func() error {
		tx, err := f.begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // fails only if Commit has ended it
		c, id := &change{tx: tx}, tx.ID()
		if id == 2 { // bbolt's number for a file's first write
			for _, name := range [][]byte{logBucket, valueBucket, headBucket} {
				if _, err := tx.CreateBucket(name); err != nil {
					return err
				}
			}
		} else if c.digest, err = readHead(tx); err != nil {
			return err
		}
		if err := do(c); err != nil {
			return err
		}
		if err := writeHead(tx, c.digest); err != nil {
			return err
		}
		if err := tx.Commit(); err != nil {
			return err
		}
		f.written.Store(int64(id))
		return nil
	})
}

func (c *change) put(b *bbolt.Bucket, key, sealed []byte) error {
	if old := b.Get(key); old != nil {
		c.digest.remove(old)
	}
	c.digest.add(sealed)
	return b.Put(key, sealed)
}
