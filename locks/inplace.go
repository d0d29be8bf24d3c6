package locks

import (
	"cmp"
	"errors"
)

// MarkReady reports, after Prepare, that the next owner could now work on top of this one's
// writes. They need not be synced yet. With [Options.InPlace], [Eager] lends here and not
// in Prepare. Otherwise MarkReady does nothing.
func (o *Owner[ID]) MarkReady() {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err == nil {
		t.core.Ready(o)
		t.drain()
	}
}

// Recall is the first step of a rollback with [Options.InPlace]. It ends the owner's waits,
// stops its lending and fails its borrowers, but frees no lock. It returns the owners to
// undo, in that order: those that may have written over this one's writes, newest first,
// and last the owner itself. Undo those that are not undone yet, and then call Rollback.
// Each of the others keeps its locks until its own Rollback.
//
// Recall never waits. It can be repeated, and returns nobody after Rollback.
func (o *Owner[ID]) Recall() ([]ID, error) {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err != nil {
		return nil, t.err
	}
	if !t.options.InPlace {
		return nil, errors.New("only a table with Options.InPlace can recall an owner")
	}
	owners, err := t.core.Recall(o)
	if err != nil {
		return nil, err
	}
	o.err = cmp.Or(o.err, errRolledBack)
	o.stopTimer()
	o.signal()
	if t.drain(); t.err != nil {
		return nil, t.err
	}
	ids := make([]ID, len(owners))
	for i, w := range owners {
		ids[i] = w.id
	}
	return ids, nil
}
