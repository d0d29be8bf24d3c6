package locktable

import "slices"

// Table is a lock table whose owners are named by IDs of the driver's choice.
// It keeps the values that it is given, and nobody may change them afterwards.
type Table[ID comparable] struct {
	config Config
	owners map[ID]*owner[ID]
	locks  map[string]*lock[ID]
	order  uint64 // the last one given out or recovered
	walks  uint64 // numbers the walks that measure depth

	index    index[ID]    // has every busy lock
	scanners []*owner[ID] // the owners whose ranges are not nil

	// A call notes here whom it may have unblocked, and ends with run, so that
	// no list changes while it is being gone through.
	ready []*owner[ID]
	dirty []*lock[ID]

	effects []Effect[ID]
	taken   int
}

type state uint8

const (
	working state = iota
	holding
	prepared
	committed
	lost
	gone
)

type owner[ID comparable] struct {
	id  ID
	txn Txn
	standing
	holds     []*hold[ID]
	ranges    *ranges   // nil until it scans, and once it has lent or freed its locks
	wait      *hold[ID] // its entry in a queue
	lenders   []*owner[ID]
	borrowers []*owner[ID]

	depth int    // never less than the true depth, which only falls
	walk  uint64 // the walk that last measured it
}

// standing is the part of an owner's state that points nowhere.
type standing struct {
	state      state
	contested  bool   // reported, and Wound not yet called
	noBorrow   bool   // it waits for lent writes to be applied or dropped
	noLend     bool   // it keeps its locks until its outcome
	early      bool   // it prepares while its transaction may still wait for locks elsewhere
	challenged bool   // reported, which is done once
	lent       bool   // its writes are in the chains
	doomed     bool   // it is prepared, and a lender cannot commit
	recovered  bool   // it came from a prepare record, so it lends nothing
	order      uint64 // 0 until it may vote
	size       int    // of its locks and writes; within Config.MaxSize
}

func (o *owner[ID]) lending() bool { return o.lent && !o.doomed && !o.recovered }

func (o *owner[ID]) hasLocks() bool { return len(o.holds) > 0 || o.ranges != nil }

func (o *owner[ID]) older(than *owner[ID]) bool { return o.txn.compare(than.txn) < 0 }

func (o *owner[ID]) writes() []Write {
	var writes []Write
	for i, h := range o.holds {
		if h.wrote {
			if writes == nil {
				writes = make([]Write, 0, len(o.holds)-i)
			}
			writes = append(writes, Write{h.lock.key, h.value})
		}
	}
	return writes
}

type lock[ID comparable] struct {
	key     string
	holders []*hold[ID]
	chain   []*hold[ID] // oldest write first
	queue   []*hold[ID] // oldest transaction first
	dirty   bool
	slot    int32 // its place in the index
}

// newest returns the last write in the chain, or nil.
func (l *lock[ID]) newest() *hold[ID] {
	if len(l.chain) == 0 {
		return nil
	}
	return l.chain[len(l.chain)-1]
}

func (l *lock[ID]) heldBy(o *owner[ID]) *hold[ID] {
	if l == nil {
		return nil
	}
	for _, h := range l.holders {
		if h.owner == o {
			return h
		}
	}
	return nil
}

// hold is an owner's entry in one of a lock's three lists.
type hold[ID comparable] struct {
	owner     *owner[ID]
	lock      *lock[ID]
	exclusive bool
	implied   bool // by a range: its owner has not asked for it, and is not charged for it
	wrote     bool
	value     []byte
}

func (h *hold[ID]) conflicts(with *hold[ID]) bool {
	return h.owner != with.owner && (h.exclusive || with.exclusive)
}

// New returns an empty table.
func New[ID comparable](c Config) *Table[ID] {
	if c.MaxDepth <= 0 {
		c.MaxDepth = DefaultMaxDepth
	}
	return &Table[ID]{config: c, owners: map[ID]*owner[ID]{}, locks: map[string]*lock[ID]{}}
}

// Next removes and returns the oldest effect not yet taken.
func (t *Table[ID]) Next() (e Effect[ID], ok bool) {
	if t.taken == len(t.effects) {
		t.effects, t.taken = t.effects[:0], 0
		return e, false
	}
	e, t.effects[t.taken] = t.effects[t.taken], e
	t.taken++
	return e, true
}

// Len returns the number of owners.
func (t *Table[ID]) Len() int { return len(t.owners) }

// Begin adds a working owner.
func (t *Table[ID]) Begin(id ID, txn Txn) error {
	if t.owners[id] != nil {
		return ErrState
	}
	t.owners[id] = &owner[ID]{id: id, txn: txn}
	return nil
}

// ForbidBorrowing makes an owner that has just begun wait for lent writes to be applied
// or dropped, rather than borrow them. So do those who queue behind it.
func (t *Table[ID]) ForbidBorrowing(id ID) {
	if o := t.owners[id]; o != nil {
		o.noBorrow = true
	}
}

// ForbidLending makes an owner that has not prepared keep its locks until its outcome.
func (t *Table[ID]) ForbidLending(id ID) {
	if o := t.owners[id]; o != nil {
		o.noLend = true
	}
}

// Borrowing reports whether an owner depends on a write that has not been applied.
func (t *Table[ID]) Borrowing(id ID) bool {
	o := t.owners[id]
	return o != nil && len(o.lenders) > 0
}

// Read returns what a working owner sees under a key that it has locked: its
// own write, or else a lent one. If ok is false, it sees the committed state.
func (t *Table[ID]) Read(id ID, key string) (value []byte, ok bool, err error) {
	h, err := t.held(id, key)
	if err != nil {
		return nil, false, err
	}
	if !h.wrote {
		if h = h.lock.newest(); h == nil {
			return nil, false, nil
		}
	}
	return h.value, true, nil
}

// Write notes a working owner's write under a key that it has locked exclusively.
func (t *Table[ID]) Write(id ID, key string, value []byte) error {
	h, err := t.held(id, key)
	if err != nil {
		return err
	}
	if !h.exclusive {
		return ErrNotLocked
	}
	growth := len(value) - len(h.value)
	if !t.fits(h.owner, growth) {
		return ErrTooLarge
	}
	h.owner.size += growth
	h.wrote, h.value = true, value
	return nil
}

func (t *Table[ID]) held(id ID, key string) (*hold[ID], error) {
	o := t.owners[id]
	if o == nil || o.state != working {
		return nil, ErrState
	}
	h := t.locks[key].heldBy(o)
	if h == nil {
		return nil, ErrNotLocked
	}
	return h, nil
}

func (t *Table[ID]) fits(o *owner[ID], growth int) bool {
	return t.config.MaxSize <= 0 || o.size+growth <= t.config.MaxSize
}

func (t *Table[ID]) lockFor(key string) *lock[ID] {
	if l := t.locks[key]; l != nil {
		return l
	}
	return t.newLock(key)
}

func (t *Table[ID]) newLock(key string) *lock[ID] {
	l := &lock[ID]{key: key}
	t.locks[key] = l
	return l
}

func (t *Table[ID]) emit(k Kind, o *owner[ID]) {
	t.effects = append(t.effects, Effect[ID]{Kind: k, Owner: o.id})
}

func (t *Table[ID]) touch(l *lock[ID]) {
	if !l.dirty {
		l.dirty = true
		t.dirty = append(t.dirty, l)
	}
}

// run finishes a call. Grants come last, so that nobody borrows a write that
// the same call applies or dooms.
func (t *Table[ID]) run() {
	for i := 0; i < len(t.ready); i++ { // advance appends
		t.advance(t.ready[i])
	}
	for _, l := range t.dirty {
		l.dirty = false
		t.settle(l)
	}
	clear(t.ready)
	clear(t.dirty)
	t.ready, t.dirty = t.ready[:0], t.dirty[:0]
}

func without[T comparable](s []T, v T) []T {
	if i := slices.Index(s, v); i >= 0 {
		return slices.Delete(s, i, i+1)
	}
	return s
}
