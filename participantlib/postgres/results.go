package postgres

import (
	"bytes"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

type statement = sqlstore.Statement[*session]

var errResultsClosed = errors.New("the results are closed")

// rows guards pgx's rows. It copies whatever points into the connection's
// buffers, since a rollback can take the connection away between two calls.
type rows struct {
	statement *statement
	inBatch   bool // the statement goes on after these rows
	inner     pgx.Rows
	fields    []pgconn.FieldDescription
	tag       pgconn.CommandTag
}

func (r *rows) open(inner pgx.Rows, err error) error {
	if err == nil {
		r.inner, r.fields = inner, slices.Clone(inner.FieldDescriptions())
	}
	return err
}

func (r *rows) closeInner() error {
	r.inner.Close()
	return r.inner.Err()
}

// read is Step for calls that must not succeed silently on closed rows.
func read(s *statement, f func() error) error {
	ran := false
	err := s.Step(func() error { ran = true; return f() })
	if err == nil && !ran {
		return errResultsClosed
	}
	return err
}

func (r *rows) Close() {
	_ = r.statement.Step(func() error {
		err := r.closeInner()
		r.tag = r.inner.CommandTag()
		return err
	})
	if !r.inBatch {
		_ = r.statement.End(nil) // Err reports it.
	}
}

func (r *rows) Next() (more bool) {
	_ = r.statement.Step(func() error { more = r.inner.Next(); return nil })
	if !more {
		r.Close()
	}
	return more
}

func (r *rows) Scan(dest ...any) error {
	return read(r.statement, func() error { return r.inner.Scan(dest...) })
}

func (r *rows) Values() (values []any, err error) {
	err = read(r.statement, func() (err error) { values, err = r.inner.Values(); return err })
	return values, err
}

func (r *rows) RawValues() (values [][]byte) {
	_ = r.statement.Step(func() error {
		for _, v := range r.inner.RawValues() {
			values = append(values, bytes.Clone(v))
		}
		return nil
	})
	return values
}

func (r *rows) Err() error                                   { return r.statement.Err() }
func (r *rows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *rows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }

// Conn returns nil: the connection would let a caller get past the guard.
func (r *rows) Conn() *pgx.Conn { return nil }

func (r *rows) TypeMap() *pgtype.Map {
	if r.inner == nil {
		return nil
	}
	return r.inner.TypeMap()
}

type row struct{ rows pgx.Rows }

func (r row) Scan(dest ...any) error {
	for _, d := range dest {
		if _, ok := d.(*pgtype.DriverBytes); ok {
			r.rows.Close()
			return errors.New("a single row cannot be scanned into DriverBytes, which would outlive it")
		}
	}
	found := r.rows.Next()
	if found {
		_ = r.rows.Scan(dest...) // Err reports it.
	}
	r.rows.Close()
	if err := r.rows.Err(); err != nil || found {
		return err
	}
	return pgx.ErrNoRows
}

type batchResults struct {
	statement *statement
	inner     pgx.BatchResults
}

func (b *batchResults) Exec() (tag pgconn.CommandTag, err error) {
	err = read(b.statement, func() (err error) { tag, err = b.inner.Exec(); return err })
	return tag, err
}

func (b *batchResults) Query() (pgx.Rows, error) {
	r := &rows{statement: b.statement, inBatch: true}
	return r, read(b.statement, func() error { return r.open(b.inner.Query()) })
}

func (b *batchResults) QueryRow() pgx.Row {
	r, err := b.Query()
	if err != nil {
		return failedRow{err}
	}
	return row{r}
}

type failedRow struct{ err error }

func (r failedRow) Scan(...any) error { return r.err }

func (b *batchResults) Close() error { return b.statement.End(nil) }

// Tx returns nil: a branch has no transaction that the caller may end.
func (b *batchResults) Tx() pgx.Tx { return nil }
