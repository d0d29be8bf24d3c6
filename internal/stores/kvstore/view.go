package kvstore

import (
	"bytes"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

var errOutOfOrder = fmt.Errorf("%w: keys are out of order", boltfile.ErrDamaged)

// view is a read transaction that checks what it reads.
type view struct{ tx *bbolt.Tx }

func (f *file) begin() (view, error) {
	written := f.written.Load()
	tx, err := f.db.Begin(false)
	if err != nil {
		return view{}, err
	}
	v := view{tx}
	if int64(tx.ID()) < written {
		v.close()
		return view{}, errWentBack
	}
	return v, nil
}

func (v view) close() { _ = v.tx.Rollback() } // fails only when called twice

func (f *file) view(do func(view) error) error {
	v, err := f.begin()
	if err != nil {
		return err
	}
	defer v.close()
	return boltfile.Guard(func() error { return do(v) })
}

// get returns a value that is valid until the view ends. A record whose key is
// damaged would just seem absent, so a miss counts only between two sound
// neighbours.
func (v view) get(bucket []byte, key string) (value []byte, found bool, err error) {
	want := []byte(key)
	c := v.tx.Bucket(bucket).Cursor()
	k, sealed := c.Seek(want)
	if bytes.Equal(k, want) {
		value, err = boltfile.Unseal(k, sealed)
		return value, err == nil, err
	}
	if k == nil {
		k, sealed = c.Last()
	} else {
		if err := checkNeighbour(k, sealed, bytes.Compare(k, want) > 0); err != nil {
			return nil, false, err
		}
		k, sealed = c.Prev()
	}
	if k == nil {
		return nil, false, nil
	}
	return nil, false, checkNeighbour(k, sealed, bytes.Compare(k, want) < 0)
}

func checkNeighbour(key, sealed []byte, inOrder bool) error {
	if !inOrder {
		return errOutOfOrder
	}
	_, err := boltfile.Unseal(key, sealed)
	return err
}

func (v view) meta(key string) ([]byte, error) {
	value, found, err := v.get(metaBucket, key)
	if err == nil && !found {
		err = fmt.Errorf("%w: the entry %q is missing", boltfile.ErrDamaged, key)
	}
	return value, err
}

// cursor goes through a bucket, and at the end compares what it has seen with
// the bucket's digest.
type cursor struct {
	view   view
	bucket []byte

	key   string // empty at the end
	value []byte // a copy
	seen  digest
	bolt  *bbolt.Cursor
}

func (c *cursor) next() error {
	return boltfile.Guard(func() error {
		var key, sealed []byte
		if c.bolt == nil {
			c.bolt = c.view.tx.Bucket(c.bucket).Cursor()
			key, sealed = c.bolt.First()
		} else {
			key, sealed = c.bolt.Next()
		}
		if key == nil {
			c.key, c.value = "", nil
			want, err := c.view.meta(string(c.bucket))
			if err == nil && !bytes.Equal(want, c.seen.encode()) {
				err = fmt.Errorf("%w: the records of bucket %q do not match their digest", boltfile.ErrDamaged, c.bucket)
			}
			return err
		}
		value, err := boltfile.Unseal(key, sealed)
		if err != nil {
			return err
		}
		c.key, c.value = string(key), bytes.Clone(value)
		c.seen.add(sealed)
		return nil
	})
}
