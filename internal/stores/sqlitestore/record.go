package sqlitestore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
)

var errDamaged = errors.New("the record is damaged")

// record is what it takes to undo a branch.
type record struct {
	left   []byte // the digest of the rows under the images' keys, as the branch left them
	images []image
}

// image is a key that a branch changed, and the row that it held before.
type image struct {
	table string
	key   []any
	row   []any // nil if there was none
}

// undo puts the old rows back. c is in a transaction, with triggers and foreign keys off.
func (r record) undo(c *conn, tables map[string]*table) error {
	found := newDigest()
	for _, im := range r.images {
		t := tables[im.table]
		if t == nil || t.read == "" {
			return fmt.Errorf("%w: table %s is gone", ErrOtherWriter, im.table)
		}
		row, err := t.row(c, im.key)
		if err != nil {
			return err
		}
		found.add(t, row)
	}
	if !bytes.Equal(found.sum(), r.left) {
		return fmt.Errorf("%w: the rows are not as the branch left them", ErrOtherWriter)
	}
	// All are deleted first, since two rows may have swapped a unique value.
	for _, im := range r.images {
		if err := c.do(tables[im.table].remove, im.key...); err != nil {
			return err
		}
	}
	for _, im := range r.images {
		if im.row != nil {
			if err := c.do(tables[im.table].insert, im.row...); err != nil {
				return err
			}
		}
	}
	return nil
}

// A record is stored as the digest, then each image's table, key and row, and last a CRC-32
// of all that. A row is a count, and each value after one of these tags. The format's
// version is in storeTable.
const (
	nullTag byte = iota
	integerTag
	realTag
	textTag
	blobTag
)

func (r record) encode() []byte {
	b := appendText(nil, r.left)
	for _, im := range r.images {
		b = appendRow(appendRow(appendText(b, im.table), im.key), im.row)
	}
	return seal(b)
}

func seal(b []byte) []byte { return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)) }

func appendText[T string | []byte](b []byte, text T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

func appendRow(b []byte, row []any) []byte {
	b = binary.AppendUvarint(b, uint64(len(row)))
	for _, value := range row {
		switch v := value.(type) {
		case int64:
			b = binary.AppendUvarint(append(b, integerTag), uint64(v))
		case float64:
			b = binary.AppendUvarint(append(b, realTag), math.Float64bits(v))
		case string:
			b = appendText(append(b, textTag), v)
		case []byte:
			b = appendText(append(b, blobTag), v)
		default:
			b = append(b, nullTag)
		}
	}
	return b
}

func decodeRecord(b []byte) (record, error) {
	n := len(b) - crc32.Size
	if n < 0 || binary.BigEndian.Uint32(b[n:]) != crc32.ChecksumIEEE(b[:n]) {
		return record{}, errDamaged
	}
	d := decoder{rest: b[:n]}
	r := record{left: d.text()}
	for len(d.rest) > 0 {
		r.images = append(r.images, image{string(d.text()), d.row(), d.row()})
	}
	return r, d.err
}

// decoder has nothing left once it has failed.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail() { d.rest, d.err = nil, errDamaged }

func (d *decoder) number() uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) text() []byte {
	n := d.number()
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	text := d.rest[:n:n]
	d.rest = d.rest[n:]
	return text
}

func (d *decoder) row() (row []any) {
	for n := d.number(); n > 0 && d.err == nil; n-- {
		var value any
		switch d.number() {
		case uint64(nullTag):
		case uint64(integerTag):
			value = int64(d.number())
		case uint64(realTag):
			value = math.Float64frombits(d.number())
		case uint64(textTag):
			value = string(d.text())
		case uint64(blobTag):
			value = d.text()
		default:
			d.fail()
		}
		row = append(row, value)
	}
	return row
}
