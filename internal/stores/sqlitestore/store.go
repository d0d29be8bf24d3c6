package sqlitestore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/locks"
)

// Limits, in bytes, on what is kept in memory.
const (
	MaxBranchSize = 16 << 20 // the rows that a branch changes, as they were, and their keys
	MaxResultSize = 64 << 20 // the rows of one query
)

const (
	// theLock is the only key in the lock table. Readers take it exclusively too.
	theLock = "file"
	// maxLinger is how long Durable waits for an open branch to get out of the way.
	maxLinger = time.Second
)

// Errors that a caller can act on.
var (
	ErrClosed      = errors.New("the store is closed")
	ErrRefused     = errors.New("refused")
	ErrOtherWriter = errors.New("the file was changed from outside the store")
)

// Options are the settings of the store's lock table: see [locks.Options].
type Options struct {
	Mode      locks.Mode
	MaxDepth  int
	Patience  time.Duration
	OnRelease func(held time.Duration)
}

// Store is an open store. Branches are named by IDs of the caller's choice, which must
// never be used again.
type Store struct {
	path     string
	table    *locks.Table[*Branch]
	stack    stack
	running  context.Context // its cause says why the store has stopped
	halt     context.CancelCauseFunc
	youngest atomic.Int64 // about the latest start of any branch's transaction
	sessions atomic.Int64 // numbers their turns at the lock
	flushing atomic.Int64 // calls of Flush, which wait for the open branch to end
	prepared atomic.Int64
	keysOff  atomic.Bool // the last session to set foreign_keys turned them off
	close    func() error

	// writing is held for each use of the file's connections. Once the store has
	// stopped, only Close uses them.
	writing sync.Mutex
	file    *file
	open    *Branch // whose transaction is open on the work connection
	label   string

	mu        sync.Mutex
	recovered []*Branch // oldest first; each leaves when it has its outcome
}

// Open creates or adopts the SQLite file at path, and guards it if it has prepared branches.
func Open(ctx context.Context, path string, o Options) (*Store, error) {
	s := &Store{path: path, stack: stack{undos: &undoing{}}}
	var err error
	s.table, err = locks.New(locks.Options{
		Mode: o.Mode, MaxDepth: o.MaxDepth, Patience: o.Patience, OnRelease: o.OnRelease, InPlace: true,
	}, s.apply)
	if err != nil {
		return nil, err
	}
	var contents found
	if s.file, contents, err = openFile(ctx, path); err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	s.running, s.halt = context.WithCancelCause(context.Background())
	s.label, s.close = contents.label, sync.OnceValue(s.closeFile)
	for _, r := range contents.records {
		b := s.newBranch(r.branch)
		b.seq.Store(r.seq)
		b.granted.Store(true)
		b.notePrepared()
		if b.owner, err = s.table.Recover(b, uint64(r.seq), []locks.Write{{Key: theLock}}); err != nil {
			return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), s.Close())
		}
		s.stack.push(r.seq, r.branch)
		s.recovered = append(s.recovered, b)
	}
	return s, nil
}

// Close writes the outcomes that it knows, unless a branch is open, and closes the file.
// Prepared branches stay in it for the next Open.
func (s *Store) Close() error { return s.close() }

func (s *Store) closeFile() error {
	s.stop(ErrClosed)
	s.writing.Lock()
	defer s.writing.Unlock()
	var err error
	if errors.Is(s.Err(), ErrClosed) {
		err = errors.Join(s.deleteConfirmedLocked(), s.file.log.flush())
	}
	return errors.Join(err, s.file.close())
}

// Done is closed when the store has stopped.
func (s *Store) Done() <-chan struct{} { return s.running.Done() }

// Err returns why the store has stopped: ErrClosed or a fault. It is nil before.
func (s *Store) Err() error { return context.Cause(s.running) }

func (s *Store) stop(cause error) {
	s.halt(cause)
	s.table.Stop(s.Err())
}

// fault stops the store, and returns what all calls return from now on.
func (s *Store) fault(cause error) error {
	s.stop(fmt.Errorf("store %s has stopped: %w", s.path, cause))
	return s.Err()
}

// write runs f with the file to itself, unless the store has stopped.
func (s *Store) write(f func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	err := s.Err()
	if err == nil {
		err = f()
	}
	if errors.Is(err, ErrOtherWriter) {
		return s.fault(err)
	}
	return err
}

// abandonLocked rolls back what is open on the work connection.
func (s *Store) abandonLocked() error {
	s.open = nil
	if err := s.file.abandon(); err != nil {
		return s.fault(err)
	}
	return nil
}

// deleteConfirmedLocked does nothing while a branch is open. Its local commit will do the same.
func (s *Store) deleteConfirmedLocked() error {
	upTo := s.stack.deletable()
	if s.open != nil || upTo == 0 {
		return nil
	}
	err := s.file.begin()
	if err == nil {
		err = s.file.commit(upTo)
	}
	if err == nil {
		s.stack.deleted(upTo)
	}
	return errors.Join(err, s.abandonLocked())
}

func (s *Store) sync() error {
	if err := s.file.log.flush(); err != nil {
		return s.fault(err)
	}
	return nil
}

// Flush makes the outcomes that the store has applied durable. While a branch stays open it
// cannot do that for commits, and gives up after maxLinger.
func (s *Store) Flush(ctx context.Context) error {
	upTo := s.stack.deletable()
	s.flushing.Add(1)
	defer s.flushing.Add(-1)
	if err := s.write(s.deleteConfirmedLocked); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, maxLinger)
	defer cancel()
	_ = s.stack.awaitDeleted(ctx, upTo) // Durable looks at what is left.
	return s.sync()
}

// Durable is given branches whose transactions committed, and returns those whose records
// are durably gone, so that no restart can undo them.
func (s *Store) Durable(ctx context.Context, ids []string) ([]string, error) {
	if err := s.Flush(ctx); err != nil {
		return nil, err
	}
	records := s.stack.contents()
	gone := slices.DeleteFunc(slices.Clone(ids), func(id string) bool {
		return slices.ContainsFunc(records, func(r stacked) bool { return r.branch == id })
	})
	if err := errors.Join(s.sync(), s.Err()); err != nil {
		return nil, s.Err()
	}
	return gone, nil
}

// Prepared counts the branches that are prepared, and neither applied nor rolled back.
func (s *Store) Prepared() int { return int(s.prepared.Load()) }

// Recovered lists the branches that Open found prepared and that have no outcome yet,
// oldest first. Each has borrowed from those before it.
func (s *Store) Recovered() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	ids := make([]string, len(s.recovered))
	for i, b := range s.recovered {
		ids[i] = b.id
	}
	return ids
}

// Resolve commits or rolls back a branch that Open found. Any other has been finished already.
func (s *Store) Resolve(id string, commit bool) error {
	named := func(b *Branch) bool { return b.id == id }
	var finish func() error
	s.mu.Lock()
	if i := slices.IndexFunc(s.recovered, named); i >= 0 && commit {
		finish = s.recovered[i].Commit
	} else if i >= 0 {
		finish = s.recovered[i].Rollback
	}
	s.mu.Unlock()
	if finish == nil {
		return s.Err()
	}
	if err := finish(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recovered = slices.DeleteFunc(s.recovered, named)
	return nil
}
