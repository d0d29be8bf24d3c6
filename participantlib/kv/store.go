package kv

import (
	"context"
	"errors"
	"time"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

// Limits, in bytes. A call past one returns an error that names it, and writes
// nothing. The transaction can go on.
const (
	MaxKeySize   = 4 << 10
	MaxValueSize = 1 << 20
	// MaxBranchSize counts the values that a branch writes, the keys and bounds that it
	// uses, and 64 for each key or range. It also limits the result of one range read.
	MaxBranchSize = 16 << 20
)

// ErrNotFound is what Get returns for a key that has no value.
var ErrNotFound = kvstore.ErrNotFound

// Options are a store's settings. The zero value is ready to use, and all of
// them may differ from one Open to the next.
type Options struct {
	// Mode says when locks are lent.
	Mode locks.Mode
	// MaxDepth limits cascading aborts: see [locks.Options.MaxDepth].
	MaxDepth int
	// Patience is how long a transaction may keep an older one waiting before
	// it is aborted: see [locks.Options.Patience].
	Patience time.Duration
	// OnRelease, if set, is told for each branch the time from its first lock
	// until its locks were lent or freed. It must not block or use the store.
	OnRelease func(held time.Duration)
}

// Store is an open store. It is safe for concurrent use.
type Store struct {
	engine      *kvstore.Store
	participant *participantlib.Participant[*work]
}

// Open opens the file at path, creating it and its directory if need be, and
// registers it with c's cluster as the participant name. Close the store
// before c.
func Open(ctx context.Context, c *participantlib.Client, name, path string, o Options) (*Store, error) {
	engine, err := kvstore.Open(ctx, path, kvstore.Options(o))
	if err != nil {
		return nil, err
	}
	p, err := participantlib.Register[*work](ctx, c, name, adapt(engine))
	if err != nil {
		return nil, errors.Join(err, engine.Close())
	}
	return &Store{engine, p}, nil
}

// Join returns the store's branch of tx, the same one each time.
func (s *Store) Join(ctx context.Context, tx *participantlib.Tx) (*Branch, error) {
	w, err := s.participant.Join(ctx, tx)
	if err != nil {
		return nil, err
	}
	return &w.Branch, nil
}

// Scan calls f with each committed key and value, by rising key, and stops at
// f's first error. It is for audits and backups: it takes no locks, and shows
// this store at one moment, without the transactions whose outcome has not
// reached it. f may keep value, and must not wait for a transaction on the
// store or close it.
func (s *Store) Scan(ctx context.Context, f func(key string, value []byte) error) error {
	return closed(s.engine.Scan(ctx, f))
}

// Prepared counts the branches that are prepared and not finished yet.
func (s *Store) Prepared() int { return s.engine.Prepared() }

// Done is closed when the store has stopped, by Close or by a fault of its
// disk. After a fault, Close the store, fix the cause and Open it again. The
// cluster keeps the outcomes that the store still needs.
func (s *Store) Done() <-chan struct{} { return s.engine.Done() }

// Err returns why the store has stopped, or nil while it runs. After a Close
// with no fault before it, that is [participantlib.ErrClosed].
func (s *Store) Err() error { return closed(s.engine.Err()) }

// Close rolls back the branches that are not prepared, leaves the others for
// the next Open, and closes the file.
func (s *Store) Close() error {
	return errors.Join(s.participant.Close(), s.engine.Close())
}

func closed(err error) error {
	if errors.Is(err, kvstore.ErrClosed) {
		return participantlib.ErrClosed
	}
	return err
}
