package kvstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/locks"
)

// Limits, in bytes. A branch is kept in memory and written as one record, which
// every branch in the same batch waits for.
const (
	MaxKeySize    = 4 << 10
	MaxValueSize  = 1 << 20
	MaxBranchSize = 16 << 20 // keys, values, and 64 for each key

	maxIDSize = 256
)

// linger is how long Durable waits for a prepare whose sync it can share.
const linger = 20 * time.Millisecond

// Errors that a caller can act on.
var (
	ErrNotFound = errors.New("key not found")
	ErrClosed   = errors.New("the store is closed")
)

// Options are the settings of the store's lock table: see [locks.Options].
type Options struct {
	Mode      locks.Mode
	MaxDepth  int
	Patience  time.Duration
	OnRelease func(held time.Duration)
}

// Store is an open store. Branches are named by IDs of the caller's choice,
// which must never be used again.
type Store struct {
	file  *file
	table *locks.Table[*Branch]

	kick     chan struct{} // asks for the pending batch to be written
	done     chan struct{}
	users    sync.WaitGroup // of the file: the writer and the readers
	stopping sync.Once
	closing  chan struct{} // a token: whoever holds it may close the file

	mu        sync.Mutex
	err       error
	branches  map[string]*Branch // from Begin until the file has no record of them
	recovered map[string]*Branch // those of them that await Resolve
	prepared  int
	pending   *batch
	writing   *batch // nil while the writer is idle
	label     string
	labelled  *batch // the batch with the label, unless Open found it
	commits   lastCommits
}

// Open opens or creates the store at path, checks all of it, and guards what
// its prepared branches wrote. ctx may carry a boltfile.Disk.
func Open(ctx context.Context, path string, o Options) (*Store, error) {
	s := &Store{
		kick: make(chan struct{}, 1), done: make(chan struct{}), closing: make(chan struct{}, 1),
		branches: map[string]*Branch{}, recovered: map[string]*Branch{}, pending: newBatch(),
	}
	var err error
	s.table, err = locks.New(locks.Options{
		Mode: o.Mode, MaxDepth: o.MaxDepth, MaxSize: MaxBranchSize, Patience: o.Patience, OnRelease: o.OnRelease,
	}, s.apply)
	if err != nil {
		return nil, err
	}
	var found contents
	if s.file, found, err = openFile(ctx, path); err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	s.label = found.label
	slices.SortFunc(found.records, func(a, b record) int { return cmp.Compare(a.order, b.order) })
	for _, r := range found.records {
		b := &Branch{store: s, id: r.id, state: prepared, wrote: true}
		if b.owner, err = s.table.Recover(b, r.order, r.writes); err != nil {
			return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), s.file.close())
		}
		s.branches[b.id], s.recovered[b.id] = b, b
		s.prepared++
	}
	s.users.Go(s.writeBatches)
	return s, nil
}

// Close writes the outcomes that it knows and closes the file. Prepared
// branches stay in it for the next Open.
func (s *Store) Close() error {
	s.closing <- struct{}{}
	defer func() { <-s.closing }()
	var err error
	if s.Err() == nil {
		err = cmp.Or(s.queueCommits(), s.Flush(context.Background()))
	}
	s.stop(ErrClosed)
	s.users.Wait()
	return errors.Join(err, s.file.close())
}

// Done is closed when the store has stopped.
func (s *Store) Done() <-chan struct{} { return s.done }

// Err returns why the store has stopped: ErrClosed or a fault. It is nil before.
func (s *Store) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// stop closes done last, so that whoever has seen that is refused by the table too.
func (s *Store) stop(cause error) {
	s.stopping.Do(func() {
		s.mu.Lock()
		s.err = cause
		s.mu.Unlock()
		s.table.Stop(cause)
		close(s.done)
	})
}

// fault stops the store, and returns what all calls return from now on.
func (s *Store) fault(cause error) error {
	s.stop(fmt.Errorf("store %s has stopped: %w", s.file.path, cause))
	return s.Err()
}

// Prepared counts the branches that are prepared, and neither applied nor rolled back.
func (s *Store) Prepared() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.prepared
}

// Label durably records proposed unless the store has a label, and returns the
// label that it then has.
func (s *Store) Label(ctx context.Context, proposed string) (string, error) {
	s.mu.Lock()
	if s.label == "" && proposed != "" {
		s.label, s.pending.label, s.labelled = proposed, proposed, s.pending
		s.startWrite()
	}
	label, in, err := s.label, s.labelled, s.err
	s.mu.Unlock()
	if err == nil && in != nil {
		err = s.await(ctx, in.synced)
	}
	if err != nil {
		return "", err
	}
	return label, nil
}

// Recovered lists the branches that Open found prepared and that have no
// outcome yet, sorted by ID.
func (s *Store) Recovered() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	ids := make([]string, 0, len(s.recovered))
	for id := range s.recovered {
		ids = append(ids, id)
	}
	slices.Sort(ids)
	return ids
}

// Resolve commits or rolls back a branch by its ID. One that the store does not
// have has been finished already.
func (s *Store) Resolve(id string, commit bool) error {
	s.mu.Lock()
	b, err := s.branches[id], s.err
	s.mu.Unlock()
	switch {
	case err != nil || b == nil:
		return err
	case commit:
		return b.Commit()
	}
	return b.Rollback()
}

// Durable is given branches whose transactions committed, and returns those
// whose writes are synced. It waits for the ones that have been applied, and
// leaves out those that await Commit or a lender.
func (s *Store) Durable(ctx context.Context, ids []string) ([]string, error) {
	var candidates []string
	var last *batch
	s.mu.Lock()
	for _, id := range ids {
		b := s.branches[id]
		if b != nil && b.state != applied {
			continue
		}
		candidates = append(candidates, id)
		if b != nil && last != s.pending {
			last = b.endedIn
		}
	}
	s.mu.Unlock()
	if last != nil {
		timer := time.AfterFunc(linger, s.startWrite)
		defer timer.Stop()
		if err := s.await(ctx, last.synced); err != nil {
			return nil, err
		}
	}
	err := s.view(func(v view) error {
		for _, id := range candidates {
			_, found, err := v.get(preparedBucket, id)
			if err != nil {
				return err
			}
			if found {
				return fmt.Errorf("the prepare record of branch %q is still in the file", id)
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return candidates, nil
}
