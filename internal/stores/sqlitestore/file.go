package sqlitestore

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ncruces/go-sqlite3"
)

// dataVersion changes when any connection but the one that asks has committed.
const dataVersion = "PRAGMA data_version"

// file is the database as branches write to it. Store.writing guards all but uri and log.
type file struct {
	uri          string
	claim        *sqlite3.Conn
	work, second *conn
	third        *conn // computes the virtual columns of old rows; nil until it is needed
	log          syncer
	catalog      catalog
	capture      *capture // set while the work connection is in a transaction
	version      int64    // the work connection's dataVersion after the last write that the store allowed
}

// hook makes the work connection fit for branches.
func (f *file) hook() error {
	f.work.PreUpdateHook(func(change sqlite3.PreUpdateData) {
		if f.capture != nil {
			f.capture.note(change)
		}
	})
	// Nothing commits without its record: not a statement after SQLite has rolled back by
	// itself, nor a row that a virtual table writes at the last moment.
	f.work.CommitHook(func() bool { return f.capture != nil && f.capture.sealed })
	_, err := f.work.Config(sqlite3.DBCONFIG_DEFENSIVE, true)
	return err
}

func (f *file) close() error {
	f.log.close()
	return errors.Join(f.third.close(), f.second.close(), f.work.close(), f.claim.Close())
}

func (f *file) checkAlone() error {
	version, err := f.work.number(dataVersion)
	if err == nil && version != f.version {
		return ErrOtherWriter
	}
	return err
}

// acceptWrites takes the file as it is, after another of the store's connections has written.
func (f *file) acceptWrites() (err error) {
	// FTS5 would check the file's integrity against the index that it has cached, and report
	// corruption. This makes SQLite connect to its virtual tables anew.
	if f.catalog.virtual {
		if err := f.work.Exec("PRAGMA writable_schema = RESET"); err != nil {
			return err
		}
	}
	f.version, err = f.work.number(dataVersion)
	return err
}

// begin starts a transaction on the work connection. Whatever it returns, end that with abandon or commit.
func (f *file) begin() error {
	if err := f.work.do("BEGIN IMMEDIATE"); err != nil {
		return err
	}
	if err := f.checkAlone(); err != nil {
		return err
	}
	if err := f.catalog.refresh(f.work); err != nil {
		return err
	}
	f.work.SetLastInsertRowID(0)
	f.work.filled = false
	f.capture = &capture{tables: f.catalog.tables, seen: map[string]bool{}}
	return nil
}

func (f *file) abandon() error {
	began := f.capture != nil
	f.capture = nil
	if f.work.crash != nil {
		return f.replaceWork(began)
	}
	if began && f.work.filled {
		return f.rollbackFull(f.work)
	}
	return f.work.rollback()
}

// replaceWork follows a crash of the work connection. Unless that had passed checkAlone, the store
// must stop. As in rollbackFull, another's commit since the write lock was freed goes unnoticed.
func (f *file) replaceWork(wasAlone bool) error {
	if !wasAlone {
		return f.work.crash
	}
	c, err := connect(f.uri, workSettings)
	if err != nil {
		return err
	}
	f.work = c
	return errors.Join(f.hook(), f.acceptWrites())
}

// rollbackFull ends a transaction that passed checkAlone, and then met a full disk. That can move
// dataVersion with no commit: SQLite drops the writer's cache, and may have started the log over.
// No connection can tell that from another's commit in the instant since the write lock was freed.
func (f *file) rollbackFull(c *conn) error {
	if err := c.rollback(); err != nil {
		return err
	}
	return f.acceptWrites()
}

// addRecord writes the record of the open transaction.
func (f *file) addRecord(seq int64, branch string) error {
	// FTS5 keeps its index writes in memory until a savepoint.
	if err := errors.Join(f.work.do("SAVEPOINT flush"), f.work.do("RELEASE flush")); err != nil {
		return err
	}
	if err := f.second.do("BEGIN"); err != nil {
		return err
	}
	r, err := f.capture.record(f.second, f.work)
	if err == nil {
		err = f.checkUndo(r)
	}
	if err := errors.Join(err, f.second.rollback()); err != nil {
		return err
	}
	return f.work.do("INSERT INTO "+recordsTable+" VALUES (?, ?, ?)", seq, branch, r.encode())
}

// checkUndo refuses a record whose undo would fail, and so stop the store after each Open. An undo
// writes whole rows, and so needs indexes and generated columns that the branch may not have used.
func (f *file) checkUndo(r record) error {
	for _, im := range r.images {
		t := f.catalog.tables[im.table]
		if !t.compiles {
			c, err := connectForUndo(f.uri) // not f.second, which must outlive a stack overflow
			if err != nil {
				return err
			}
			err = c.under(context.Background(), nil, func() error {
				_, _, remove := c.compile(t.remove)
				_, _, insert := c.compile(t.insert)
				return cmp.Or(remove, insert)
			})
			if err := errors.Join(t.refuse(err), c.close()); err != nil {
				return err
			}
			// f.third may have an older schema, and would keep it if t.compute fails to compile there.
			_, f.third = f.third.close(), nil // It has only read.
			t.compiles = true
		}
		if t.compute != "" && im.row != nil {
			if err := f.checkComputes(t, im.key); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkComputes reads the virtual columns of an old row. That too can overflow the stack.
func (f *file) checkComputes(t *table, key []any) (err error) {
	if f.third == nil || f.third.crash != nil {
		if f.third, err = connectForUndo(f.uri); err != nil {
			return err
		}
	}
	return t.refuse(f.third.do(t.compute, key...))
}

// commit also deletes the records up to confirmed. It does not sync.
func (f *file) commit(confirmed int64) error {
	if err := f.work.do("DELETE FROM "+recordsTable+" WHERE seq <= ?", confirmed); err != nil {
		return err
	}
	f.capture.sealed = f.capture.err == nil
	if err := f.work.do("COMMIT"); err != nil {
		return err
	}
	f.capture = nil
	f.log.noteWrite()
	return nil
}

// undo takes back the records from the newest down to oldest, all or none. No branch is open.
func (f *file) undo(oldest int64) (err error) {
	c := f.second
	if err := c.do("BEGIN IMMEDIATE"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.rollback()) }()
	before, err := c.number(dataVersion)
	if err := errors.Join(err, f.checkAlone(), f.catalog.refresh(c)); err != nil {
		return err
	}
	defer func() {
		if errors.Is(err, sqlite3.FULL) {
			err = errors.Join(err, f.rollbackFull(c))
		}
	}()
	records, err := c.rows("SELECT seq, branch FROM "+recordsTable+" WHERE seq >= ? ORDER BY seq DESC", oldest)
	if err != nil {
		return err
	}
	for _, row := range records {
		if err := f.undoRecord(row[0]); err != nil {
			return fmt.Errorf("undo branch %s (row %d of %s): %w", row[1], row[0], recordsTable, err)
		}
	}
	if err := c.do("COMMIT"); err != nil {
		return err
	}
	f.log.noteWrite()
	// The work connection cannot tell this commit from another's that follows it. This one can.
	err = f.acceptWrites()
	if after, failure := c.number(dataVersion); err == nil && failure == nil && after != before {
		return ErrOtherWriter
	} else if err = errors.Join(err, failure); err != nil {
		return fmt.Errorf("after an undo: %s", err.Error()) // not wrapped, since it must not be tried again
	}
	return nil
}

func (f *file) undoRecord(seq any) error {
	var encoded []byte
	err := f.second.each("DELETE FROM "+recordsTable+" WHERE seq = ? RETURNING undo", []any{seq}, func(row []any) {
		encoded, _ = row[0].([]byte)
	})
	if err != nil {
		return err
	}
	r, err := decodeRecord(encoded)
	if err != nil {
		return err
	}
	if err = r.undo(f.second, f.catalog.tables); errors.Is(err, sqlite3.CONSTRAINT) {
		return fmt.Errorf("%w: %w", ErrOtherWriter, err)
	}
	return err
}

// passing reports whether a failed write changed nothing, and may succeed later.
func passing(err error) bool { return errors.Is(err, sqlite3.BUSY) || errors.Is(err, sqlite3.FULL) }
