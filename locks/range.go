package locks

import (
	"bytes"
	"cmp"
	"context"
	"fmt"

	"github.com/optcommit/optcommit/internal/core/locktable"
)

// Range is the keys from From up to To, which is left out, compared as bytes. The zero
// value is all keys.
type Range struct {
	From string
	// To is "" for no upper bound.
	To string
	// Reverse reads from the highest key down. From is still the lower bound.
	Reverse bool
	// Limit, if positive, is the most keys to read.
	Limit int
}

// ReadRange locks r against writers, absent keys too, and returns a copy of what the owner
// sees there: the committed state with its own and lent writes on top. It depends on the
// lenders of all those writes, deletions included. If the limit is reached, the lock ends
// at the last key that is returned.
//
// stored reads the store's committed state or, with [Options.InPlace], its data. It must
// call yield with each key and value of a part of r, in that order, until yield returns
// false. The part has no Limit. Unlike other callbacks, stored may block.
//
// A result over [Options.MaxSize] is refused with [ErrTooLarge]. After an error the owner
// may have more locks on single keys, but none on the range. Concurrent calls take turns.
func (o *Owner[ID]) ReadRange(
	ctx context.Context, r Range, stored func(part Range, yield func(key string, value []byte) bool) error,
) ([]Write, error) {
	switch {
	case r.Limit < 0:
		return nil, fmt.Errorf("the range has a negative limit: %d", r.Limit)
	case r.To != "" && r.From > r.To:
		return nil, fmt.Errorf("the range's From, %q, is above its To, %q: From is the lower bound, also in reverse",
			r.From, r.To)
	}
	span := locktable.Span{From: r.From, To: r.To, Endless: r.To == ""}
	if err := o.beginScan(ctx, span, r); err != nil {
		return nil, err
	}
	s := scan[ID]{owner: o, Range: r, stored: stored}
	err := s.run(ctx)
	if err != nil {
		span = locktable.Span{}
	} else if s.full() {
		span = span.Through(s.found[len(s.found)-1].Key, r.Reverse)
	}
	if err = o.endScan(span, err); err != nil {
		return nil, err
	}
	return s.found, nil
}

func (o *Owner[ID]) beginScan(ctx context.Context, span locktable.Span, r Range) error {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := o.awaitLocked(ctx, func() bool { return !o.scanning }); err != nil {
		return err
	}
	err := t.core.BeginScan(o, span, r.Reverse, r.Limit == 0)
	o.scanning = err == nil
	return err
}

func (o *Owner[ID]) nextStretch() (locktable.Stretch, error) {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := o.failure(); err != nil {
		return locktable.Stretch{}, err
	}
	o.noteGrant()
	return t.core.NextStretch(o)
}

// endScan puts the owner's failure first: a scan that lost its locks may have read anything.
func (o *Owner[ID]) endScan(read locktable.Span, scanErr error) error {
	t := o.table
	t.mu.Lock()
	defer t.mu.Unlock()
	o.scanning = false
	o.signal()
	if err := o.failure(); err != nil {
		return err
	}
	err := t.core.EndScan(o, read)
	t.drain()
	return cmp.Or(scanErr, err)
}

// scan is one call of ReadRange.
type scan[ID any] struct {
	Range
	owner  *Owner[ID]
	stored func(Range, func(string, []byte) bool) error
	found  []Write
	size   int // of found, counted as an owner's is
}

func (s *scan[ID]) run(ctx context.Context) error {
	for {
		next, err := s.owner.nextStretch()
		if err == nil {
			err = s.readStored(ctx, next.Quiet)
		}
		if err != nil || s.full() || !next.More {
			return err
		}
		if err := s.readBusy(ctx, next.Busy); err != nil || s.full() {
			return err
		}
	}
}

func (s *scan[ID]) full() bool { return s.Limit > 0 && len(s.found) == s.Limit }

func (s *scan[ID]) readStored(ctx context.Context, part locktable.Span) error {
	if part.Empty() {
		return nil
	}
	var stopped error
	err := s.stored(Range{From: part.From, To: part.To, Reverse: s.Reverse}, func(key string, value []byte) bool {
		if stopped == nil && !s.full() {
			stopped = cmp.Or(ctx.Err(), s.add(key, value))
		}
		return stopped == nil && !s.full()
	})
	return cmp.Or(err, stopped)
}

func (s *scan[ID]) readBusy(ctx context.Context, key string) error {
	if err := s.owner.Lock(ctx, key, Shared); err != nil {
		return err
	}
	value, uncommitted, err := s.owner.Read(key)
	switch {
	case err != nil:
		return err
	case !uncommitted || s.owner.table.options.InPlace:
		return s.readStored(ctx, locktable.Point(key))
	case value == nil:
		return nil
	}
	return s.add(key, value)
}

func (s *scan[ID]) add(key string, value []byte) error {
	s.size += len(key) + len(value) + locktable.LockSize
	if most := s.owner.table.options.MaxSize; most > 0 && s.size > most {
		return fmt.Errorf("read the range in parts, with a limit: %w", ErrTooLarge)
	}
	s.found = append(s.found, Write{Key: key, Value: bytes.Clone(value)})
	return nil
}
