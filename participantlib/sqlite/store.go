package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

// Limits, in bytes.
const (
	// MaxBranchSize counts the rows that a branch updates or deletes, as they were before,
	// and the key of each row that it changes. Past it, the transaction aborts.
	MaxBranchSize = 16 << 20
	// MaxResultSize counts the rows of one query, which are all read at once. Past it, the
	// query fails.
	MaxResultSize = 64 << 20
)

// Errors that a caller can act on.
var (
	// ErrRefused is wrapped by the error of a statement that the store does not allow
	// there, such as CREATE TABLE in a branch. The text names what was refused.
	ErrRefused = sqlitestore.ErrRefused
	// ErrOtherWriter is wrapped by [Store.Err] if the store has stopped because the file
	// was changed from outside it.
	ErrOtherWriter = sqlitestore.ErrOtherWriter
)

// Options are a store's settings. The zero value is ready to use, and all of them may
// differ from one Open to the next.
type Options struct {
	// Mode says when the lock is lent.
	Mode locks.Mode
	// MaxDepth limits cascading aborts: see [locks.Options.MaxDepth].
	MaxDepth int
	// Patience is how long after its first statement a transaction may keep an older one
	// waiting, before it is aborted: see [locks.Options.Patience].
	Patience time.Duration
	// OnRelease, if set, is told for each holder of the lock the time until it lent or
	// freed it. It must not block or use the store.
	OnRelease func(held time.Duration)
}

// Store is an open file. It is safe for concurrent use.
type Store struct {
	engine      *sqlitestore.Store
	participant *participantlib.Participant[*work]
	outside     *outside
	front       *sql.DB // makes the sql.Rows of every Branch
}

// Open opens the SQLite file at path, creating it and its directory if need be, and
// registers it with c's cluster as the participant name. An existing database keeps its
// data, and is switched to a write-ahead log. Close the store before c.
func Open(ctx context.Context, c *participantlib.Client, name, path string, o Options) (*Store, error) {
	if c == nil {
		return nil, fmt.Errorf("sqlite participant %q: a client is required", name)
	}
	engine, err := sqlitestore.Open(ctx, path, sqlitestore.Options(o))
	if err != nil {
		return nil, err
	}
	p, err := participantlib.Register[*work](ctx, c, name, adapt(engine))
	if err != nil {
		return nil, errors.Join(err, engine.Close())
	}
	return &Store{engine, p, newOutside(engine), sql.OpenDB(front{})}, nil
}

// Join returns the store's branch of tx. It does not wait: the first statement takes the lock.
func (s *Store) Join(ctx context.Context, tx *participantlib.Tx) (*Branch, error) {
	w, err := s.participant.Join(ctx, tx)
	if err != nil {
		return nil, err
	}
	return &Branch{w, s.front}, nil
}

// Prepared counts the branches that are prepared and not finished yet.
func (s *Store) Prepared() int { return s.engine.Prepared() }

// Done is closed when the store has stopped: by Close, by a fault of its disk, or by another
// writer. After a fault, Close the store, fix the cause and Open it again. The cluster keeps
// the outcomes that the store still needs.
func (s *Store) Done() <-chan struct{} { return s.engine.Done() }

// Err returns why the store has stopped, or nil while it runs. After a Close with no fault
// before it, that is [participantlib.ErrClosed].
func (s *Store) Err() error { return closed(s.engine.Err()) }

// Close rolls back the branches that are not prepared, leaves the others for the next Open,
// and closes the file.
func (s *Store) Close() error {
	return errors.Join(s.participant.Close(), s.front.Close(), s.outside.close(), s.engine.Close())
}

func closed(err error) error {
	if errors.Is(err, sqlitestore.ErrClosed) {
		return participantlib.ErrClosed
	}
	return err
}
