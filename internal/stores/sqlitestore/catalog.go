package sqlitestore

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"
)

// table says how to read, delete and restore the rows of one table by their keys. The key
// is the rowid if there is one: a declared key may be missing, or hold NULL.
type table struct {
	name       string
	keyColumns []int // of a table WITHOUT ROWID, and otherwise nil
	// The statements are empty if columns hide every name of the rowid. The text of read is part of
	// each record's digest, and so of the stored format.
	read, remove, insert string
	compute              string // reads a row's virtual columns; empty if there are none
	compiles             bool   // remove and insert are known to compile
}

// catalog has the tables that hold rows, which includes those behind virtual tables.
type catalog struct {
	version int64
	tables  map[string]*table // nil until the first refresh
	virtual bool              // there are virtual tables
}

// refresh reads the schema again if it has changed.
func (k *catalog) refresh(c *conn) error {
	version, err := c.number("PRAGMA schema_version")
	if err != nil || k.tables != nil && version == k.version {
		return err
	}
	// pragma_table_list would compile every view, which can overflow the stack. Of all tables, only
	// one WITHOUT ROWID is also an index, and only a virtual one has no root page.
	list, err := c.rows(`SELECT s.name, EXISTS (SELECT 1 FROM pragma_index_info(s.name, 'main')), s.rootpage > 0
		FROM main.sqlite_schema s WHERE s.type = 'table'`)
	if err != nil {
		return err
	}
	tables := make(map[string]*table, len(list))
	for _, row := range list {
		if row[2] != int64(1) {
			continue
		}
		name := row[0].(string)
		if tables[name], err = describe(c, name, row[1] == int64(1)); err != nil {
			return fmt.Errorf("table %s: %w", name, err)
		}
	}
	k.version, k.tables, k.virtual = version, tables, len(tables) < len(list)
	return nil
}

func describe(c *conn, name string, withoutRowid bool) (*table, error) {
	t := &table{name: name}
	var stored, computed, conditions []string
	rowidNames := []string{"_rowid_", "rowid", "oid"}
	err := c.each("SELECT name, hidden FROM pragma_table_xinfo(?, 'main')", []any{name}, func(row []any) {
		column := row[0].(string)
		rowidNames = slices.DeleteFunc(rowidNames, func(n string) bool { return strings.EqualFold(n, column) })
		switch row[1] {
		case int64(0): // it is not generated
			stored = append(stored, sqlite3.QuoteIdentifier(column))
		case int64(2): // it is generated, and virtual
			computed = append(computed, sqlite3.QuoteIdentifier(column))
		}
	})
	switch {
	case err != nil:
		return nil, err
	case withoutRowid:
		const keys = `SELECT x.cid, x.name, x.coll
			FROM pragma_index_list(?, 'main') l, pragma_index_xinfo(l.name, 'main') x
			WHERE l.origin = 'pk' AND x.key ORDER BY x.seqno`
		err = c.each(keys, []any{name}, func(row []any) {
			t.keyColumns = append(t.keyColumns, int(row[0].(int64)))
			// The key's collation may differ from its column's, which could match other rows too.
			column, collation := sqlite3.QuoteIdentifier(row[1].(string)), sqlite3.QuoteIdentifier(row[2].(string))
			conditions = append(conditions, column+" = ? COLLATE "+collation)
		})
	case len(rowidNames) == 0:
		return t, nil
	default:
		stored, conditions = append(stored, rowidNames[0]), []string{rowidNames[0] + " = ?"}
	}
	target, columns := "main."+sqlite3.QuoteIdentifier(name), strings.Join(stored, ", ")
	where := " WHERE " + strings.Join(conditions, " AND ")
	t.read = "SELECT " + columns + " FROM " + target + where
	if computed != nil {
		t.compute = "SELECT " + strings.Join(computed, ", ") + " FROM " + target + where
	}
	t.remove = "DELETE FROM " + target + where
	// OR ABORT overrides the table's own ON CONFLICT, which could delete or skip a row.
	t.insert = fmt.Sprintf("INSERT OR ABORT INTO %s (%s) VALUES (?%s)",
		target, columns, strings.Repeat(", ?", len(stored)-1))
	return t, err
}

// row returns the row under key, or nil.
func (t *table) row(c *conn, key []any) (row []any, err error) {
	err = c.each(t.read, key, func(found []any) { row = found })
	return row, err
}

// refuse explains why an undo would fail. It returns nil for nil.
func (t *table) refuse(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("the change to %s is %w in a branch, since an abort could not undo it: %w",
		t.name, ErrRefused, cause)
}
