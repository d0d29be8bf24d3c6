package locks

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// Access is the strength of a lock.
type Access uint8

const (
	// Shared allows reading, along with other readers.
	Shared Access = iota
	// Exclusive allows reading and writing.
	Exclusive
)

var errRolledBack = errors.New("the branch was rolled back")

// Record is what a prepared owner needs for its prepare record and its vote.
type Record[ID any] struct {
	// Order rises in the order in which owners held their locks. Store it with
	// Writes, for [Table.Recover]. After and Lends are only for the vote.
	Order uint64
	// Writes is empty if the owner needs no prepare record.
	Writes []Write
	// After names the lenders. The owner may commit only if they all do.
	After []ID
	// Lends says that the owner has a use for [Owner.Lend], so the vote should ask for it.
	Lends bool
}

// Owner is one branch's side of a [Table].
type Owner[ID any] struct {
	table   *Table[ID]
	id      ID
	started time.Duration
	failed  func(error)

	// The table's mutex guards the rest.
	err        error         // why it cannot commit; never cleared
	busy       bool          // a call of Lock is under way
	waiting    bool          // and has not been granted
	scanning   bool          // a call of ReadRange is under way
	early      bool          // it can be wounded after Prepare
	hasLenders bool          // its vote names some
	sawLent    bool          // it has read while it was borrowing; never cleared
	changed    chan struct{} // made by whoever waits, closed by signal
	record     Record[ID]
	timer      *time.Timer
	firstGrant time.Time
	lastGrant  time.Time
}

// Lock waits until the owner has the key with at least the given access. If ctx
// ends first, the owner keeps what it had. An owner waits for one key at a
// time, so concurrent calls take turns.
func (o *Owner[ID]) Lock(ctx context.Context, key string, access Access) error {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := o.awaitLocked(ctx, func() bool { return !o.busy }); err != nil {
		return err
	}
	granted, err := t.core.Acquire(o, key, access != Shared)
	if err != nil {
		return err
	}
	if granted {
		o.noteGrant()
		t.drain()
		return o.err
	}
	o.busy, o.waiting = true, true
	t.drain()
	if err = o.awaitLocked(ctx, func() bool { return !o.waiting }); err != nil && t.err == nil {
		t.core.Cancel(o)
		t.drain()
	}
	o.busy = false
	o.signal()
	return err
}

// Read returns the uncommitted value that the owner sees under a key that it
// has locked: its own write or a lent one, nil if that is a deletion. The value
// must not be changed. If ok is false there is none: read the committed state,
// and then check [Owner.Err], since the lock may have been lost meanwhile.
func (o *Owner[ID]) Read(key string) (value []byte, ok bool, err error) {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := o.failure(); err != nil {
		return nil, false, err
	}
	o.sawLent = o.sawLent || t.core.Borrowing(o)
	return t.core.Read(o, key)
}

// Borrowed reports whether the owner may ever have read a lent write. It can be
// called at any time, also after Rollback.
func (o *Owner[ID]) Borrowed() bool {
	o.table.mu.Lock()
	defer o.table.mu.Unlock()
	return o.sawLent
}

// ForbidLending makes the owner keep its locks until its outcome, in every mode.
// Call it before Prepare if the transaction is certain to abort, as in a dry run.
func (o *Owner[ID]) ForbidLending() {
	o.table.mu.Lock()
	defer o.table.mu.Unlock()
	o.table.core.ForbidLending(o)
}

// Write notes a new value, or nil for a deletion, under a key that the owner
// has locked exclusively. The table keeps value, which must not be changed.
func (o *Owner[ID]) Write(key string, value []byte) error {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := o.failure(); err != nil {
		return err
	}
	return t.core.Write(o, key, value)
}

// TryEarly tries to make the owner an early voter: one that prepares while its transaction may
// still be working in other tables. Call it only from participantlib.EarlyVoter.VoteEarly.
// It returns false if the owner has read a range, or has a lock under which it wrote nothing,
// since [Table.Recover] would not bring those back. It also does if an older owner is
// already waiting for this one.
//
// An early owner lends only when told to by Lend, also in [Eager]. It can be wounded after
// its vote. It then keeps its locks, and the store must ask for an abort.
func (o *Owner[ID]) TryEarly() bool {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	o.early = o.failure() == nil && t.core.Early(o)
	return o.early
}

// Prepare ends the owner's work, and waits until it may vote. After an error, vote no and
// roll back. Unless TryEarly has returned true, the owner cannot be wounded from here on, so
// the work of the whole transaction must be over, in every table. participantlib calls
// Work.Prepare only then.
func (o *Owner[ID]) Prepare(ctx context.Context) (Record[ID], error) {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := o.failure(); err != nil {
		return Record[ID]{}, err
	}
	if err := t.core.Prepare(o); err != nil {
		return Record[ID]{}, err
	}
	if !o.early {
		o.stopTimer()
	}
	t.drain()
	if err := o.awaitLocked(ctx, func() bool { return o.record.Order != 0 }); err != nil {
		return Record[ID]{}, err
	}
	// If IDs are pointers, After would keep a hot key's whole history alive.
	r := o.record
	o.record = Record[ID]{}
	return r, nil
}

// Lend reports opt-commit: every branch of the transaction has voted yes, and
// all their lenders have been opt-committed and are not known to have aborted.
// It does nothing unless the owner is prepared and may lend.
func (o *Owner[ID]) Lend() {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err == nil {
		t.core.Lend(o)
		t.drain()
	}
}

// Commit reports a prepared owner's definitive commit. It never waits: if a
// lender has yet to commit, the writes are applied right after that lender's.
// Committing a borrower and rolling back its lender, in either order, stops the
// table. A repeat does nothing.
func (o *Owner[ID]) Commit() error {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err != nil {
		return t.err
	}
	if errors.Is(o.err, errRolledBack) {
		return o.err
	}
	err := t.core.Commit(o)
	t.drain()
	return cmp.Or(err, t.err)
}

// Rollback drops the owner's writes, frees its locks, ends its waits and fails
// its borrowers. Once an owner has voted yes, only a definitive abort may roll
// it back. A repeat does nothing.
func (o *Owner[ID]) Rollback() error {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err != nil {
		return t.err
	}
	if err := t.core.Abort(o); err != nil {
		return err
	}
	if o.hasLenders { // its abort can arrive before its lender's
		t.noteCascade(o)
	}
	o.err = cmp.Or(o.err, errRolledBack)
	o.stopTimer()
	o.signal()
	t.drain()
	return t.err
}

// Err returns why the owner cannot commit, or nil.
func (o *Owner[ID]) Err() error {
	o.table.mu.Lock()
	defer o.table.mu.Unlock()
	return o.failure()
}

func (o *Owner[ID]) failure() error { return cmp.Or(o.table.err, o.err) }

// awaitLocked gives up the table's mutex until ready holds or the wait is in vain.
func (o *Owner[ID]) awaitLocked(ctx context.Context, ready func() bool) error {
	t := o.table
	for {
		if err := o.failure(); err != nil || ready() {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if o.changed == nil {
			o.changed = make(chan struct{})
		}
		changed := o.changed
		t.mu.Unlock()
		select {
		case <-changed:
		case <-t.done:
		case <-ctx.Done():
		}
		t.mu.Lock()
	}
}

func (o *Owner[ID]) signal() {
	if o.changed != nil {
		close(o.changed)
		o.changed = nil
	}
}

func (o *Owner[ID]) noteGrant() {
	if t := o.table; t.options.InPlace { // the store reads lent writes without asking
		o.sawLent = o.sawLent || t.core.Borrowing(o)
	}
	o.lastGrant = time.Now()
	if o.firstGrant.IsZero() {
		o.firstGrant = o.lastGrant
	}
}

func (o *Owner[ID]) fail(cause error) {
	if errors.Is(o.err, errRolledBack) { // it is being recalled
		return
	}
	o.err = cause
	o.stopTimer()
	if o.failed != nil {
		o.failed(cause)
	}
	o.signal()
}

func (o *Owner[ID]) stopTimer() {
	if o.timer != nil {
		o.timer.Stop()
	}
}
