package sqlitestore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"
)

const (
	format       = 1
	storeTable   = "optcommit_store"
	recordsTable = "optcommit_records"
	lockSuffix   = "-lock"

	// The store syncs the log by itself. NORMAL adds the syncs that a checkpoint needs.
	workSettings = "PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON"

	createTables = `
		CREATE TABLE ` + storeTable + ` (format INTEGER NOT NULL, label TEXT NOT NULL);
		CREATE TABLE ` + recordsTable + ` (seq INTEGER PRIMARY KEY, branch TEXT NOT NULL, undo BLOB NOT NULL)`
)

// IsFile reports whether the file at path starts like an SQLite database.
func IsFile(path string) bool {
	const magic = "SQLite format 3\x00"
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	head := make([]byte, len(magic))
	_, err = io.ReadFull(f, head)
	return err == nil && string(head) == magic
}

// found is what a file holds for the store when it is opened.
type found struct {
	label   string
	records []stacked // oldest first
}

// openFile creates or adopts the database at path.
func openFile(ctx context.Context, path string) (_ *file, contents found, err error) {
	if path, err = ensureFile(path); err != nil {
		return nil, contents, err
	}
	f := &file{uri: address(ctx, path)}
	defer func() {
		if err != nil {
			err = errors.Join(err, f.close())
		}
	}()
	if f.claim, err = claim(path + lockSuffix); err != nil {
		return nil, contents, err
	}
	if f.work, err = connect(f.uri, workSettings); err != nil {
		return nil, contents, err
	}
	if contents, err = f.adopt(); err != nil {
		return nil, contents, err
	}
	if f.second, err = connectForUndo(f.uri); err != nil {
		return nil, contents, err
	}
	if err = errors.Join(f.hook(), f.catalog.refresh(f.second)); err != nil {
		return nil, contents, err
	}
	return f, contents, f.openLog()
}

func connectForUndo(uri string) (*conn, error) {
	// A checkpoint ignores a failed sync, and the system reports that only once to each
	// handle. So the connection whose handle the store syncs makes none.
	c, err := connect(uri, `PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0;
		PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON`)
	if err != nil {
		return nil, err
	}
	if _, err := c.Config(sqlite3.DBCONFIG_ENABLE_TRIGGER, false); err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

// ensureFile returns the real path of the file, which it creates if need be.
func ensureFile(path string) (string, error) {
	if path == "" || path == ":memory:" {
		return "", errors.New("the store needs the path of a file")
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err == nil {
		err = f.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	if path, err = filepath.Abs(path); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

// claim keeps a second store from the file, by SQLite's lock on an empty database beside it.
// The system frees that when the process ends.
func claim(path string) (*sqlite3.Conn, error) {
	c, err := sqlite3.OpenFlags(path, sqlite3.OPEN_READWRITE|sqlite3.OPEN_CREATE)
	if err != nil {
		return nil, err
	}
	if err = c.Exec("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE"); errors.Is(err, sqlite3.BUSY) {
		err = errors.New("another store has the file open")
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// adopt switches to a write-ahead log, adds the store's tables if they are missing, and reads them.
func (f *file) adopt() (contents found, err error) {
	c := f.work
	mode, err := c.rows("PRAGMA journal_mode = WAL")
	if err != nil {
		return contents, err
	} else if mode[0][0] != "wal" {
		return contents, errors.New("SQLite cannot keep a write-ahead log here")
	}
	if err := c.do("BEGIN IMMEDIATE"); err != nil {
		return contents, err
	}
	tables, err := c.number(
		"SELECT count(*) FROM sqlite_schema WHERE name IN ('" + storeTable + "', '" + recordsTable + "')")
	if err == nil && tables == 0 {
		err = c.Exec(fmt.Sprintf("%s; INSERT INTO %s VALUES (%d, '')", createTables, storeTable, format))
	}
	if err == nil {
		contents, err = readContents(c)
	}
	if err == nil {
		f.version, err = c.number(dataVersion)
	}
	if err != nil {
		return contents, err
	}
	return contents, c.do("COMMIT")
}

func readContents(c *conn) (contents found, err error) {
	head, err := c.rows("SELECT format, CAST(label AS TEXT) FROM " + storeTable)
	if err != nil {
		return contents, err
	} else if len(head) != 1 || head[0][0] != int64(format) {
		return contents, fmt.Errorf("table %s is damaged, or has a newer format version than %d", storeTable, format)
	}
	contents.label, _ = head[0][1].(string)
	var damage error
	err = c.each("SELECT seq, branch, undo FROM "+recordsTable+" ORDER BY seq", nil, func(row []any) {
		seq, _ := row[0].(int64)
		branch, _ := row[1].(string)
		encoded, _ := row[2].([]byte)
		if _, err := decodeRecord(encoded); err != nil || seq <= 0 {
			damage = fmt.Errorf("row %d of %s: %w", seq, recordsTable, errDamaged)
		}
		contents.records = append(contents.records, stacked{seq, branch})
	})
	return contents, errors.Join(err, damage)
}

// openLog finds the handle of the write-ahead log, and syncs what an earlier process may
// have left unsynced. That first sync also covers the directory.
func (f *file) openLog() error {
	handle, err := f.second.FileControl("main", sqlite3.FCNTL_JOURNAL_POINTER)
	if err != nil {
		return err
	}
	log, ok := handle.(vfs.File)
	if !ok {
		return errors.New("SQLite has not opened its write-ahead log")
	}
	f.log.sync = func() error { return log.Sync(vfs.SYNC_FULL) }
	if err := f.second.do("BEGIN IMMEDIATE"); err != nil { // keeps other writers from the log
		return err
	}
	if err := errors.Join(rewrite(log), f.second.rollback()); err != nil {
		return fmt.Errorf("rewrite the log: %w", err)
	}
	return f.log.sync()
}

// rewrite writes the log over itself. After a failed sync, Linux still shows the pages that it could
// not write, but no later sync covers them. A power cut would then end the log at that hole, and
// lose all later votes. A checkpoint would also close the hole, but any reader can prevent one.
func rewrite(log vfs.File) error {
	size, err := log.Size()
	if err != nil {
		return err
	}
	_, err = io.Copy(io.NewOffsetWriter(log, 0), io.NewSectionReader(log, 0, size))
	return err
}
