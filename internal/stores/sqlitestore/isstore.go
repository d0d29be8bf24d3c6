package sqlitestore

import (
	"errors"

	"github.com/ncruces/go-sqlite3"
)

// IsStore reports whether an SQLite file has been opened as a store. Unlike Open, it adopts none.
func IsStore(path string) (bool, error) {
	c, err := sqlite3.OpenFlags(path, sqlite3.OPEN_READWRITE)
	if err != nil {
		return false, err
	}
	stmt, _, err := c.Prepare("SELECT 1 FROM sqlite_schema WHERE name = '" + storeTable + "'")
	if err != nil {
		return false, errors.Join(err, c.Close())
	}
	found := stmt.Step()
	return found, errors.Join(stmt.Close(), c.Close())
}
