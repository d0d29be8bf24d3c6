package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

const (
	// OwnConnections bounds the adapter's own pool.
	OwnConnections = 4
	// callTimeout bounds one attempt to finish or recover, so that a connection
	// which has gone silent is replaced.
	callTimeout = 10 * time.Second
	// patience is how long recovery leaves a decided branch to the session that
	// holds it. A live owner needs milliseconds.
	patience = time.Second
	// idleSlack is added to a transaction's time left to give the time after
	// which the server ends a silent session. A live owner acts before that.
	idleSlack = time.Second
	// verifyInterval spaces out the checks that commits are durable. Each costs a
	// sync here and one in the cluster, however many commits it covers.
	verifyInterval = 100 * time.Millisecond
	// maxMarks bounds the keys in one statement.
	maxMarks = 500
)

// Store implements [participantlib.Store] and [participantlib.Marker].
type Store[S Session] struct {
	db       Database[S]
	settings Settings
	labelled bool // Label has been called; only Register reads it

	mu        sync.Mutex
	heldSince map[participantlib.BranchID]time.Time
	verified  time.Time
}

// Register makes db a participant, and starts its recovery.
func Register[S Session](
	ctx context.Context, c *participantlib.Client, db Database[S], settings Settings,
) (*participantlib.Participant[*Work[S]], error) {
	s := &Store[S]{db: db, settings: settings, heldSince: map[participantlib.BranchID]time.Time{}}
	p, err := participantlib.Register(ctx, c, settings.Participant, s)
	if !s.labelled || !errors.Is(err, participantlib.ErrNameTaken) {
		return p, err
	}
	// The cluster has refused this label, so no process can be using it.
	err = fmt.Errorf("the participant's label is not in %s: %w", db.Place(), err)
	if undoErr := db.Unlabel(ctx); undoErr != nil {
		return nil, fmt.Errorf("%w; the new label could not be removed: %w", err, undoErr)
	}
	return nil, err
}

// Label implements [participantlib.Store].
func (s *Store[S]) Label(ctx context.Context, proposed string) (string, error) {
	s.labelled = true
	return s.db.Label(ctx, proposed)
}

// Begin implements [participantlib.Store].
func (s *Store[S]) Begin(ctx context.Context, b *participantlib.Branch) (*Work[S], error) {
	// Transactions that each hold a connection of one pool and wait for another
	// pool are deadlocked too, so give up while there is time for a retry.
	wait := max(b.Remaining()/2, min(b.Remaining(), s.settings.LockTimeout))
	bounded, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	mode, _ := ctx.Value(modeKey{}).(Mode)
	mode = mode.or(s.settings.Mode)
	session, err := s.db.Begin(bounded, b.ID(), mode, b.Remaining()+idleSlack)
	if err != nil && bounded.Err() != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w: the pool gave no working connection in %v",
			participantlib.ErrConflict, wait.Round(time.Millisecond))
	}
	if err != nil {
		return nil, err
	}
	return &Work[S]{db: s.db, branch: b, session: session, mode: mode}, nil
}

// Prepared implements [participantlib.Store]. It calls no branch an orphan: a
// lost connection says nothing about the process behind it.
func (s *Store[S]) Prepared(ctx context.Context) ([]participantlib.Prepared, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	names, err := s.db.Prepared(ctx)
	if err != nil {
		return nil, err
	}
	ids := parseAll(names, s.settings.Prefix())

	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.heldSince, func(id participantlib.BranchID, _ time.Time) bool {
		return !slices.Contains(ids, id)
	})
	var found []participantlib.Prepared
	for _, id := range ids {
		found = append(found, participantlib.Prepared{ID: id})
	}
	return found, nil
}

// Resolve implements [participantlib.Store]. It never waits for a session, so
// that the branches of a frozen process are all freed together.
func (s *Store[S]) Resolve(ctx context.Context, id participantlib.BranchID, commit bool) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	err := s.db.Finish(ctx, id, commit)
	switch {
	case !errors.Is(err, ErrHeld):
		return err
	case s.heldFor(id) < patience:
		// Most likely a live sibling is finishing it, which is not worth a warning.
		// If not, it stays listed and has no mark, so it comes round again.
		return nil
	}
	return errors.Join(err, s.db.Evict(ctx, id))
}

func (s *Store[S]) heldFor(id participantlib.BranchID) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.heldSince[id]; !ok {
		s.heldSince[id] = time.Now()
	}
	return time.Since(s.heldSince[id])
}

// Durable implements [participantlib.Store].
func (s *Store[S]) Durable(ctx context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	if len(ids) < maxMarks {
		s.pace(ctx)
	}
	var durable []participantlib.BranchID
	for chunk := range slices.Chunk(marks(ids), maxMarks) {
		found, err := s.marked(ctx, chunk, len(chunk))
		if err != nil {
			return nil, err
		}
		durable = append(durable, found...)
	}
	return durable, nil
}

func (s *Store[S]) pace(ctx context.Context) {
	s.mu.Lock()
	wait := max(0, verifyInterval-time.Since(s.verified))
	s.verified = time.Now().Add(wait)
	s.mu.Unlock()
	select {
	case <-ctx.Done():
	case <-time.After(wait):
	}
}

// Marked implements [participantlib.Marker].
func (s *Store[S]) Marked(ctx context.Context, limit int) ([]participantlib.BranchID, error) {
	return s.marked(ctx, nil, limit)
}

func (s *Store[S]) marked(ctx context.Context, among []string, limit int) ([]participantlib.BranchID, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	found, err := s.db.Marks(ctx, among, limit)
	if err != nil {
		return nil, err
	}
	return parseAll(found, ""), nil
}

// Unmark implements [participantlib.Marker].
func (s *Store[S]) Unmark(ctx context.Context, ids []participantlib.BranchID) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	keys := marks(ids)
	slices.Sort(keys) // so that sibling processes lock rows in one order
	for chunk := range slices.Chunk(keys, maxMarks) {
		if err := s.db.Unmark(ctx, chunk); err != nil {
			return err
		}
	}
	return nil
}
