package participantlib_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// sharedStore stands for a database that several processes serve: each one's scan
// sees the branches of all. Its prepare and commit are slow, so that scans find them.
type sharedStore struct {
	mu                  sync.Mutex
	label               string
	prepared, committed map[participantlib.BranchID]bool
	seen, resolved      int
}

type sharedWork struct {
	*sharedStore
	id participantlib.BranchID
}

func (s *sharedStore) Label(_ context.Context, proposed string) (string, error) {
	if s.label == "" {
		s.label = proposed
	}
	return s.label, nil
}

func (s *sharedStore) Begin(_ context.Context, b *participantlib.Branch) (sharedWork, error) {
	return sharedWork{s, b.ID()}, nil
}

func (s *sharedStore) Prepared(context.Context) (found []participantlib.Prepared, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range maps.Keys(s.prepared) {
		found = append(found, participantlib.Prepared{ID: id})
	}
	s.seen += len(found)
	return found, nil
}

func (s *sharedStore) finish(id participantlib.BranchID, commit bool, count *int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.prepared[id] {
		delete(s.prepared, id)
		s.committed[id] = commit
		*count++
	}
	return nil
}

func (s *sharedStore) Resolve(_ context.Context, id participantlib.BranchID, commit bool) error {
	return s.finish(id, commit, &s.resolved)
}

func (s *sharedStore) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(ids), func(id participantlib.BranchID) bool { return !s.committed[id] }), nil
}

func (w sharedWork) Prepare(context.Context) (participantlib.Vote, error) {
	w.mu.Lock()
	w.prepared[w.id] = true
	w.mu.Unlock()
	time.Sleep(300 * time.Millisecond)
	return participantlib.Vote{Wrote: true}, nil
}

func (w sharedWork) Commit(context.Context) error {
	time.Sleep(100 * time.Millisecond)
	return w.finish(w.id, true, new(int))
}

func (w sharedWork) Rollback(context.Context) error { return w.finish(w.id, false, new(int)) }

type sibling struct {
	*node
	participant *participantlib.Participant[sharedWork]
}

func siblings(w *world) (*sharedStore, []sibling) {
	s := &sharedStore{prepared: map[participantlib.BranchID]bool{}, committed: map[participantlib.BranchID]bool{}}
	both := []sibling{{node: w.node("")}, {node: w.node("")}}
	for i := range both {
		var err error
		both[i].participant, err = participantlib.Register(w.ctx, both[i].Client, "db", s)
		w.must(err)
	}
	return s, both
}

func (s sibling) work(ctx context.Context, tx *participantlib.Tx) error {
	_, err := s.participant.Join(ctx, tx)
	return err
}

func TestRecoveryScansUnderLoadDisturbNoLiveTransaction(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store, both := siblings(w)
		var clients sync.WaitGroup
		for i := range 8 {
			clients.Go(func() {
				for range 15 {
					tx := both[i%2].begin()
					if err := errors.Join(both[i%2].work(w.ctx, tx), tx.Commit(w.ctx)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		clients.Wait()
		store.mu.Lock()
		defer store.mu.Unlock()
		if store.seen < 100 || store.resolved != 0 || len(store.committed) != 8*15 {
			t.Errorf("scans saw %d branches and finished %d; %d were finished in all", store.seen, store.resolved,
				len(store.committed))
		}
	})
}

func TestSiblingFinishesTheBranchesOfADeadProcess(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store, both := siblings(w)
		tx := both[0].begin()
		w.must(both[0].work(w.ctx, tx))
		for _, member := range w.Addrs() {
			w.mute(member, both[0].addr)
		}
		result := w.commitAsync(tx)
		time.Sleep(310 * time.Millisecond)
		both[0].kill()
		wantIs(t, <-result, participantlib.ErrUnknown)
		began := time.Now()
		w.must(both[1].WaitApplied(w.ctx, tx.ID()))
		store.mu.Lock()
		defer store.mu.Unlock()
		if store.resolved != 1 || time.Since(began) > 3*time.Second {
			t.Errorf("%d resolved after %v", store.resolved, time.Since(began))
		}
	})
}

func TestOutcomeDoesNotWaitForASlowStoreButCommitDoes(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		_, both := siblings(w)
		tx := both[0].begin()
		w.must(both[0].work(w.ctx, tx))
		result := w.commitAsync(tx)
		w.must(both[0].Outcome(w.ctx, tx.ID()))
		decided := time.Now()
		w.must(<-result)
		if applying := time.Since(decided); applying != 100*time.Millisecond {
			t.Errorf("Commit returned %v after Outcome, want the time that the store takes", applying)
		}
	})
}
