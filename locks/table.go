package locks

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/core/locktable"
)

var (
	// ErrWounded means that the owner lost its locks to an older transaction.
	// Roll back, and retry with the same age. It matches participantlib.ErrConflict.
	ErrWounded = fmt.Errorf("%w: an older transaction needed the branch's locks", locktable.ErrConflict)
	// ErrLenderAborted means that the owner borrowed a write which will never
	// commit. A retry makes sense. It matches participantlib.ErrLenderAborted.
	ErrLenderAborted = fmt.Errorf("%w: the branch borrowed from a transaction that aborted", locktable.ErrLenderAborted)
	// ErrSameTransaction refuses a lock that conflicts with another branch of
	// the same transaction, for which it would wait for ever.
	ErrSameTransaction = locktable.ErrSameTransaction
	// ErrTooLarge refuses a lock or a write past [Options.MaxSize].
	ErrTooLarge = locktable.ErrTooLarge

	errContradicted = errors.New("a branch was told to commit although its lender was told to roll back")
)

const (
	defaultPatience = 10 * time.Millisecond
	// earlyPatience is added for an early voter. To abort one takes a round of
	// replication, during which it keeps its locks, so a false alarm costs more.
	earlyPatience = 30 * time.Millisecond
	// maxCascaded bounds Table.cascaded, which keeps those who never retry.
	maxCascaded = 1 << 16
)

// Options are a table's settings. The zero value is ready to use.
type Options struct {
	Mode Mode
	// MaxDepth is the longest line of uncommitted lenders behind which a
	// borrower still votes at once. Past it, or with more than 256 direct
	// lenders, the borrower behaves as in [Hold]. The default is 64.
	MaxDepth int
	// MaxSize, if positive, limits an owner's size in bytes: its values, its
	// keys and bounds, and 64 for each lock on a key or a range.
	MaxSize int
	// Patience is how long after its latest grant an owner may keep an older
	// one waiting. It should cover the usual time from there to Prepare: less
	// wounds owners that were about to finish, more prolongs deadlocks. The
	// default is 10 ms. An owner that has voted early gets 30 ms more.
	Patience time.Duration
	// OnRelease, if set, is told for each owner the time from its first grant
	// until its locks were lent or freed.
	OnRelease func(held time.Duration)
	// InPlace is for a store that changes its data at once, and undoes that on an
	// abort. An owner that fails then keeps its locks until its Rollback, so that the
	// store can clean up first. See "Writing in place" in the package's comment.
	InPlace bool
}

// Write is a struct of a Key string and its new Value []byte. A nil Value
// deletes the key.
type Write = locktable.Write

// Txn names an owner's transaction and gives its age. Every table must be
// given the same Txn for one attempt, as participantlib.Branch.LockTxn does.
type Txn struct {
	// Started is the time of the first attempt, on any scale that all
	// transactions share. Lower is older.
	Started time.Duration
	// ID tells the attempt from all others, and breaks ties.
	ID string
}

// Table is a lock table. ID is the type by which the store names branches.
type Table[ID any] struct {
	options Options
	apply   func(ID, []Write)
	done    chan struct{}

	mu   sync.Mutex
	core *locktable.Table[*Owner[ID]]
	err  error
	// cascaded has the ages of transactions whose retries borrow nothing.
	cascaded map[time.Duration]bool
}

// New returns an empty table. It calls apply once for each owner that commits, lenders
// first, even if the owner wrote nothing or was recovered. From apply's return, reads of
// the store's committed state must see the writes.
//
// apply must not block, and cannot fail. So let it change memory only, and save the writes
// later: in the same order, each owner's atomically with the deletion of its record.
func New[ID any](o Options, apply func(id ID, writes []Write)) (*Table[ID], error) {
	switch {
	case int(o.Mode) >= len(modeNames):
		return nil, fmt.Errorf("unknown lock mode %d", o.Mode)
	case o.MaxDepth < 0:
		return nil, fmt.Errorf("negative MaxDepth: %d", o.MaxDepth)
	case o.Patience < 0:
		return nil, fmt.Errorf("negative Patience: %v", o.Patience)
	}
	o.Patience = cmp.Or(o.Patience, defaultPatience)
	config := locktable.Config{Mode: locktable.Mode(o.Mode), MaxDepth: o.MaxDepth, MaxSize: o.MaxSize, InPlace: o.InPlace}
	return &Table[ID]{
		options: o, apply: apply, done: make(chan struct{}),
		core: locktable.New[*Owner[ID]](config), cascaded: map[time.Duration]bool{},
	}, nil
}

// Begin adds an owner, which must be ended by Commit or Rollback. If it is
// wounded or a lender aborts, the table calls failed, unless that is nil, with
// what [Owner.Err] will return. Pass that to participantlib.Branch.Fail.
func (t *Table[ID]) Begin(id ID, txn Txn, failed func(error)) (*Owner[ID], error) {
	o := &Owner[ID]{table: t, id: id, started: txn.Started, failed: failed}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err != nil {
		return nil, t.err
	}
	err := t.core.Begin(o, locktable.Txn(txn))
	if t.cascaded[o.started] {
		t.core.ForbidBorrowing(o)
	}
	return o, err
}

// noteCascade notes that o may have been lost with a lender. In Eager, a store that
// has not heard of an abort goes on lending, and its borrowers lend at stores
// that have. Retries would carry that back and forth, and age is no help.
func (t *Table[ID]) noteCascade(o *Owner[ID]) {
	if t.options.Mode != Eager {
		return
	}
	if len(t.cascaded) == maxCascaded {
		clear(t.cascaded)
	}
	t.cascaded[o.started] = true
}

// Recover adds a prepared owner from the Order and Writes of its [Record]. It
// lends nothing, and keeps everybody from its keys until Commit or Rollback.
// Recover all records, by rising order, before the first Begin. Keep the owner
// for participantlib.Store.Resolve: the table cannot look it up by its ID.
func (t *Table[ID]) Recover(id ID, order uint64, writes []Write) (*Owner[ID], error) {
	o := &Owner[ID]{table: t, id: id}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err != nil {
		return nil, t.err
	}
	if t.core.Recover(o, order, writes) != nil {
		return nil, fmt.Errorf("record %d is out of order, repeats a key, or has a key that is in use", order)
	}
	return o, nil
}

// Stop is for a store that closes or fails. Every wait ends, and from now on
// calls return cause, which must not be nil, and change nothing.
func (t *Table[ID]) Stop(cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stop(cause)
}

func (t *Table[ID]) stop(cause error) {
	if t.err == nil {
		t.err = cmp.Or(cause, errors.New("the lock table has stopped"))
		close(t.done)
	}
}

// drain acts on the effects of the last call into the core.
func (t *Table[ID]) drain() {
	for e, ok := t.core.Next(); ok; e, ok = t.core.Next() {
		o := e.Owner
		switch e.Kind {
		case locktable.Granted:
			o.waiting = false
			o.noteGrant()
			o.signal()
		case locktable.Contested:
			t.contest(o)
		case locktable.Wounded, locktable.Challenged:
			o.fail(ErrWounded)
		case locktable.Cascaded, locktable.Doomed:
			t.noteCascade(o)
			o.fail(ErrLenderAborted)
		case locktable.MayVote:
			o.record = Record[ID]{Order: e.Order, Writes: e.Writes, Lends: e.Lends}
			o.hasLenders = len(e.After) > 0
			for _, lender := range e.After {
				o.record.After = append(o.record.After, lender.id)
			}
			o.signal()
		case locktable.Released:
			if t.options.OnRelease != nil {
				t.options.OnRelease(time.Since(o.firstGrant))
			}
		case locktable.Apply:
			delete(t.cascaded, o.started)
			t.apply(o.id, e.Writes)
		case locktable.Contradicted:
			t.stop(errContradicted)
		}
	}
}

// contest wounds o when patience with it runs out. That is counted from its
// own latest grant, not from the waiter's arrival: an owner that has been quiet
// for long is most likely waiting somewhere else, and the older one, which may
// hold a hot lock, should not pay to find that out.
func (t *Table[ID]) contest(o *Owner[ID]) {
	left := t.options.Patience - time.Since(o.lastGrant)
	if o.early {
		left += earlyPatience
	}
	if left <= 0 {
		t.core.Wound(o)
		return
	}
	o.timer = time.AfterFunc(left, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.err == nil {
			t.core.Wound(o)
			t.drain()
		}
	})
}
