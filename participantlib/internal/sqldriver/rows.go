package sqldriver

import (
	"cmp"
	"database/sql/driver"
	"io"
	"reflect"
)

const (
	// readAhead is how many bytes of a result in a branch are read at once. A larger
	// result keeps the branch busy until it is closed.
	readAhead = 16 << 20
	// valueSize is about what a value takes in memory, besides its text.
	valueSize = 32
)

// rows implements [driver.Rows]. An error comes after the rows that were read before it.
type rows struct {
	cursor Cursor      // at the last of sets; nil once closed
	sets   []resultSet // never empty; the first is the application's current one
	err    error       // set only with cursor nil
}

type resultSet struct {
	columns []Column
	rows    [][]driver.Value // read, and not yet handed on
}

// Rows hands a cursor's rows to database/sql, without reading ahead.
func Rows(c Cursor) driver.Rows { return newRows(c) }

func newRows(c Cursor) *rows { return &rows{cursor: c, sets: []resultSet{{columns: c.Columns()}}} }

// read takes at least one step, and goes on until it has size bytes or the cursor has ended.
func (r *rows) read(size int) {
	for r.cursor != nil && size >= 0 {
		row, err := r.cursor.Next()
		if err == nil {
			last := &r.sets[len(r.sets)-1]
			last.rows = append(last.rows, row)
		} else if AtEnd(err) {
			if err = r.cursor.NextSet(); err == nil {
				r.sets = append(r.sets, resultSet{columns: r.cursor.Columns()})
			}
		}
		if err != nil {
			r.end(err)
		}
		size -= sizeOf(row)
	}
}

func sizeOf(row []driver.Value) int {
	size := valueSize * (1 + len(row))
	for _, value := range row {
		switch v := value.(type) {
		case string:
			size += len(v)
		case []byte:
			size += len(v)
		}
	}
	return size
}

func (r *rows) end(err error) {
	if AtEnd(err) {
		err = nil
	}
	r.cursor, r.err = nil, final(cmp.Or(err, r.cursor.Close()))
}

func (r *rows) Close() error {
	if r.cursor != nil {
		r.end(nil)
	}
	return r.err
}

func (r *rows) Next(dest []driver.Value) error {
	if len(r.sets[0].rows) == 0 && !r.HasNextResultSet() {
		r.read(0)
	}
	switch set := &r.sets[0]; {
	case len(set.rows) > 0:
		copy(dest, set.rows[0])
		set.rows[0], set.rows = nil, set.rows[1:]
		return nil
	case r.HasNextResultSet():
		return io.EOF
	}
	return cmp.Or(r.err, io.EOF)
}

func (r *rows) HasNextResultSet() bool { return len(r.sets) > 1 }

func (r *rows) NextResultSet() error {
	for r.cursor != nil && !r.HasNextResultSet() {
		r.sets[0].rows = nil
		r.read(0)
	}
	if !r.HasNextResultSet() {
		return cmp.Or(r.err, io.EOF)
	}
	r.sets[0], r.sets = resultSet{}, r.sets[1:]
	return nil
}

func (r *rows) Columns() []string {
	names := make([]string, len(r.sets[0].columns))
	for i := range names {
		names[i] = r.column(i).name
	}
	return names
}

func (r *rows) column(i int) *Column { return &r.sets[0].columns[i] }

func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.column(i).databaseType }
func (r *rows) ColumnTypeScanType(i int) reflect.Type   { return r.column(i).scanType }

func (r *rows) ColumnTypeLength(i int) (int64, bool) {
	return r.column(i).length, r.column(i).hasLength
}

func (r *rows) ColumnTypeNullable(i int) (bool, bool) {
	return r.column(i).nullable, r.column(i).hasNullable
}

func (r *rows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	return r.column(i).precision, r.column(i).scale, r.column(i).hasSize
}
