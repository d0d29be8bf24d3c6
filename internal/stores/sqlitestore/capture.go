package sqlitestore

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"hash"

	"github.com/ncruces/go-sqlite3"
)

var errTooLarge = fmt.Errorf("the old rows and the keys of the branch are over MaxBranchSize (%d bytes)", MaxBranchSize)

// capture collects the keys of the rows that the open branch may have changed.
type capture struct {
	tables map[string]*table
	keys   []rowKey
	seen   map[string]bool // the encoded form of each of keys
	size   int
	err    error // once set, keys is incomplete, and the branch must not commit
	sealed bool  // its record is complete; SQLite may commit only while this is set
}

type rowKey struct {
	table *table
	key   []any
}

// note is SQLite's pre-update hook.
func (c *capture) note(change sqlite3.PreUpdateData) {
	defer catch(&c.err) // A panic through SQLite would leave the connection in mid-statement.
	t := c.tables[change.Table]
	switch {
	case change.Table == recordsTable || c.err != nil:
		return
	case t == nil || t.read == "":
		c.err = fmt.Errorf("a write to %s is %w in a branch, since an abort could not find the row: "+
			"leave one of the names rowid, _rowid_ and oid to SQLite", change.Table, ErrRefused)
		return
	}
	c.sealed = false
	if change.Op != sqlite3.AUTH_INSERT {
		c.add(t, change.OldRowID, change.Old)
	}
	if change.Op != sqlite3.AUTH_DELETE {
		c.add(t, change.NewRowID, change.New)
	}
}

func (c *capture) add(t *table, rowid int64, column func(int) (sqlite3.Value, error)) {
	key := []any{rowid}
	if t.keyColumns != nil {
		key = make([]any, len(t.keyColumns))
		for i, n := range t.keyColumns {
			value, err := column(n)
			if err != nil {
				c.err = fmt.Errorf("read the key of a row of %s: %w", t.name, err)
				return
			}
			key[i] = readValue(value)
		}
	}
	if encoded := string(appendRow(appendText(nil, t.name), key)); !c.seen[encoded] {
		c.seen[encoded], c.keys = true, append(c.keys, rowKey{t, key})
		if c.size += len(encoded); c.size > MaxBranchSize {
			c.err = errTooLarge
		}
	}
}

// record compares the noted rows before the branch and after it.
func (c *capture) record(before, after *conn) (r record, err error) {
	if c.err != nil {
		return r, c.err
	}
	// Keys that differ, such as 2 and 2.0, or 'a' and 'A', can name one row.
	restored := map[string]bool{}
	left, size := newDigest(), c.size
	for _, k := range c.keys {
		was, err := k.table.row(before, k.key)
		if err != nil {
			return r, err
		}
		is, err := k.table.row(after, k.key)
		if err != nil {
			return r, err
		}
		name := appendText(nil, k.table.name)
		old := appendRow(name, was)
		if bytes.Equal(old[len(name):], appendRow(nil, is)) || restored[string(old)] {
			continue
		}
		if size += len(old); size > MaxBranchSize {
			return r, errTooLarge
		}
		restored[string(old)] = was != nil
		r.images = append(r.images, image{k.table.name, k.key, was})
		left.add(k.table, is)
	}
	r.left = left.sum()
	return r, nil
}

// digest sums up rows, and the columns of their tables.
type digest struct{ hash hash.Hash }

func newDigest() digest { return digest{sha256.New()} }

func (d digest) add(t *table, row []any) { d.hash.Write(appendRow(appendText(nil, t.read), row)) }

func (d digest) sum() []byte { return d.hash.Sum(nil) }
