package sqlitestore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/optcommit/optcommit/locks"
)

// Session runs statements outside any branch. It is not safe for concurrent use.
//
// A read takes no lock. It notes the newest record in its snapshot, waits for that
// record's fate, and starts again if it was undone. Anything else takes the lock, and
// waits until no record is left. It is never undone, so it may also change the schema.
type Session struct {
	store *Store
	conn  *conn
	owner *locks.Owner[*Branch] // set while it has the lock
	inTx  bool                  // from Begin to End; with no owner, it reads a confirmed snapshot

	keysOff bool // it has turned its foreign keys off
}

// Connect opens a session, which must be closed.
func (s *Store) Connect() (*Session, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	c, err := connect(s.file.uri, "PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON")
	if err != nil {
		return nil, err
	}
	return &Session{store: s, conn: c}, nil
}

// Close rolls back what is open. A repeat does nothing.
func (n *Session) Close() (err error) {
	if n.conn != nil {
		err, n.conn = errors.Join(n.End(false), n.conn.close()), nil
	}
	return err
}

// Idle reports whether the session is in no transaction.
func (n *Session) Idle() bool { return n.owner == nil && !n.inTx }

// Reusable reports whether the session is like a new one: idle, and with no setting,
// temporary object or attached database from its last user.
func (n *Session) Reusable() bool { return n.Idle() && !n.conn.altered && n.conn.crash == nil }

// Run runs a statement. After one such as BEGIN, the session keeps the lock until the transaction ends.
func (n *Session) Run(ctx context.Context, st Statement) (result *Result, err error) {
	if err := n.store.Err(); err != nil {
		return nil, err
	}
	if n.Idle() {
		reads, err := n.OnlyReads(ctx, st)
		if err != nil {
			return nil, err
		} else if reads {
			return n.read(ctx, st)
		} else if err := n.lock(ctx); err != nil {
			return nil, err
		}
	}
	result, _, err = n.conn.runWhole(ctx, n.allows, st, n.admit)
	if !n.inTx && n.conn.GetAutocommit() {
		n.unlock()
	}
	return result, err
}

// OnlyReads reports whether st is one query.
func (n *Session) OnlyReads(ctx context.Context, st Statement) (reads bool, err error) {
	if !st.WantRows && strings.HasPrefix(strings.ToUpper(strings.TrimSpace(st.Query)), "PRAGMA") {
		return false, nil // some write though they claim not to, or do nothing in a transaction
	}
	err = n.conn.under(ctx, n.allows, func() error {
		s, rest, err := n.conn.compile(st.Query)
		reads = s == nil || s.ReadOnly() && s.ColumnCount() > 0
		if reads && rest != "" { // which may be a comment
			s, _, err := n.conn.compile(rest)
			reads = s == nil && err == nil
		}
		return err
	})
	return reads, err
}

func (n *Session) admit(s *sqlite3.Stmt) error {
	switch {
	case n.inTx && n.conn.GetAutocommit():
		return errors.New("the transaction has ended, by an earlier statement or its failure")
	case n.owner == nil && !s.ReadOnly():
		return fmt.Errorf("a write is %w in a read-only transaction", ErrRefused)
	}
	return nil
}

// read ends its snapshot before it waits, since an open one keeps the log from starting over.
func (n *Session) read(ctx context.Context, st Statement) (result *Result, failure error) {
	err := n.confirmed(ctx, func() error {
		result, failure = n.conn.run(ctx, n.allows, st, n.admit)
		return n.conn.rollback()
	})
	if err != nil {
		return nil, err
	}
	return result, failure
}

// confirmed opens a snapshot and calls f, until all that the snapshot showed is confirmed.
func (n *Session) confirmed(ctx context.Context, f func() error) error {
	ctx, cancel := n.whileRunning(ctx)
	defer cancel()
	for {
		mark := n.store.stack.mark()
		var newest int64
		err := n.conn.do("BEGIN")
		if err == nil {
			newest, err = n.conn.number("SELECT max(seq) FROM main." + recordsTable)
		}
		if err == nil {
			err = f()
		}
		var confirmed bool
		if err == nil {
			confirmed, err = n.store.stack.awaitFate(ctx, newest, mark)
		}
		if stopped := n.store.Err(); stopped != nil {
			err = stopped
		} else if confirmed {
			return nil
		}
		if failure := n.conn.rollback(); err != nil || failure != nil {
			return errors.Join(err, failure)
		}
	}
}

func (n *Session) whileRunning(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(n.store.running, cancel)
	return ctx, func() { stop(); cancel() }
}

// lock takes its turn among the branches. A wound takes no lock away by itself, so the
// session then keeps it for as long as it likes.
func (n *Session) lock(ctx context.Context) error {
	s := n.store
	ctx, cancel := n.whileRunning(ctx)
	defer cancel()
	txn := locks.Txn{Started: time.Duration(s.youngest.Load()) + 1, ID: fmt.Sprintf("%016x", s.sessions.Add(1))}
	for {
		owner, err := s.table.Begin(&Branch{}, txn, nil)
		if err != nil {
			return err
		}
		if err = owner.Lock(ctx, theLock, locks.Exclusive); err == nil {
			err = s.stack.awaitSettled(ctx)
		}
		if err == nil {
			err = s.write(func() error { return errors.Join(s.file.checkAlone(), s.deleteConfirmedLocked()) })
		}
		if err == nil {
			n.owner = owner
			return nil
		}
		if stopped := owner.Rollback(); stopped != nil {
			return stopped
		} else if !errors.Is(err, locks.ErrWounded) && !errors.Is(err, locks.ErrLenderAborted) {
			return err
		}
	}
}

// unlock reports nothing: the statement stands, and the next call hears if the store has stopped.
func (n *Session) unlock() {
	if n.owner == nil {
		return
	}
	if err := errors.Join(n.store.write(n.store.file.acceptWrites), n.owner.Rollback()); err != nil {
		_ = n.store.fault(err)
	}
	n.owner = nil
}

// Begin starts a transaction of this file alone. Unless it is read-only, it has the lock until End.
func (n *Session) Begin(ctx context.Context, readOnly bool) (err error) {
	if !n.Idle() {
		return errors.New("the connection is in a transaction already")
	}
	if readOnly {
		err = n.confirmed(ctx, func() error { return nil })
	} else if err = n.lock(ctx); err == nil {
		if err = n.conn.do("BEGIN IMMEDIATE"); err != nil {
			n.unlock()
		}
	}
	n.inTx = err == nil
	return err
}

// End commits or rolls back.
func (n *Session) End(commit bool) (err error) {
	if commit && n.owner != nil { // without the lock nothing may commit, not even what a PRAGMA wrote
		if err = n.store.Err(); err == nil {
			err = n.conn.do("COMMIT")
		}
	}
	err = errors.Join(err, n.conn.rollback())
	n.inTx = false
	n.unlock()
	return err
}
