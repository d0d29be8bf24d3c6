package sqldriver

import (
	"bytes"
	"cmp"
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"
)

// Cursor is the results of a query. What it returns stays valid after it is closed.
type Cursor interface {
	// Columns describes the current result set. It does no I/O.
	Columns() []Column
	// Next returns a row, or [io.EOF] at the end of the result set.
	Next() ([]driver.Value, error)
	// NextSet moves on to the next result set, or returns [io.EOF].
	NextSet() error
	Close() error
}

// Column is what a [sql.ColumnType] tells.
type Column struct {
	name, databaseType              string
	scanType                        reflect.Type
	length, precision, scale        int64
	nullable                        bool
	hasLength, hasSize, hasNullable bool
}

// FromSQL takes the results of a query.
func FromSQL(rows *sql.Rows, err error) (Cursor, error) {
	if err != nil {
		return nil, err
	}
	c := &sqlCursor{rows: rows}
	if err := c.describe(); err != nil {
		return nil, cmp.Or(c.Close(), err)
	}
	return c, nil
}

type sqlCursor struct {
	rows     *sql.Rows
	columns  []Column
	pointers []any // one for each column, for Scan
}

func (c *sqlCursor) describe() error {
	types, err := c.rows.ColumnTypes()
	c.columns, c.pointers = make([]Column, len(types)), make([]any, len(types))
	for i, t := range types {
		column := &c.columns[i]
		column.name, column.databaseType, column.scanType = t.Name(), t.DatabaseTypeName(), t.ScanType()
		column.length, column.hasLength = t.Length()
		column.precision, column.scale, column.hasSize = t.DecimalSize()
		column.nullable, column.hasNullable = t.Nullable()
	}
	return err
}

func (c *sqlCursor) Columns() []Column { return c.columns }
func (c *sqlCursor) Close() error      { return cmp.Or(c.rows.Close(), c.rows.Err()) }

func (c *sqlCursor) Next() ([]driver.Value, error) {
	if !c.rows.Next() {
		return nil, cmp.Or(c.rows.Err(), io.EOF)
	}
	row := make([]driver.Value, len(c.columns))
	for i := range row {
		c.pointers[i] = (*any)(&row[i])
	}
	return row, c.rows.Scan(c.pointers...)
}

func (c *sqlCursor) NextSet() error {
	if !c.rows.NextResultSet() {
		return cmp.Or(c.rows.Err(), io.EOF)
	}
	return c.describe()
}

// FromDriver takes the results of a query that has one result set.
func FromDriver(rows driver.Rows, err error) (Cursor, error) {
	if err != nil {
		return nil, err
	}
	names := rows.Columns()
	c := &driverCursor{rows, make([]Column, len(names))}
	for i, name := range names {
		column := &c.columns[i]
		column.name, column.scanType = name, reflect.TypeFor[any]()
		if r, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
			column.databaseType = r.ColumnTypeDatabaseTypeName(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeScanType); ok {
			column.scanType = r.ColumnTypeScanType(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeLength); ok {
			column.length, column.hasLength = r.ColumnTypeLength(i)
		}
		if r, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
			column.precision, column.scale, column.hasSize = r.ColumnTypePrecisionScale(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeNullable); ok {
			column.nullable, column.hasNullable = r.ColumnTypeNullable(i)
		}
	}
	return c, nil
}

type driverCursor struct {
	rows    driver.Rows
	columns []Column
}

func (c *driverCursor) Columns() []Column { return c.columns }
func (c *driverCursor) NextSet() error    { return io.EOF }
func (c *driverCursor) Close() error      { return c.rows.Close() }

func (c *driverCursor) Next() ([]driver.Value, error) {
	row := make([]driver.Value, len(c.columns))
	if err := c.rows.Next(row); err != nil {
		return nil, err
	}
	for i, value := range row {
		if b, ok := value.([]byte); ok {
			row[i] = bytes.Clone(b)
		}
	}
	return row, nil
}

// AtEnd reports whether err is a cursor's "nothing more". An error that only
// wraps [io.EOF] is a lost connection.
func AtEnd(err error) bool { return err == io.EOF } //nolint:errorlint // See above.
