package participantlib_test

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// plainStore is a database without locks that several processes can serve. It counts
// the library's calls, and can be made to fail them.
type plainStore struct {
	mu       sync.Mutex
	label    string
	prepared map[participantlib.BranchID]bool
	outcomes map[participantlib.ID]bool // true for a commit
	orphans  bool                       // Prepared says that their processes are gone
	hangs    map[participantlib.ID]bool // in Resolve
	unsynced bool                       // Durable vouches for nothing
	calls    int                        // of Prepared and Marked
}

type plainWork struct {
	*plainStore
	id participantlib.BranchID
}

func newPlainStore() *plainStore {
	return &plainStore{
		prepared: map[participantlib.BranchID]bool{},
		outcomes: map[participantlib.ID]bool{}, hangs: map[participantlib.ID]bool{},
	}
}

func (s *plainStore) with(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *plainStore) Label(_ context.Context, proposed string) (string, error) {
	if s.label == "" {
		s.label = proposed
	}
	return s.label, nil
}

func (s *plainStore) Begin(_ context.Context, b *participantlib.Branch) (plainWork, error) {
	return plainWork{s, b.ID()}, nil
}

func (s *plainStore) Prepared(context.Context) (found []participantlib.Prepared, _ error) {
	s.with(func() {
		s.calls++
		for id := range maps.Keys(s.prepared) {
			found = append(found, participantlib.Prepared{ID: id, Orphan: s.orphans})
		}
	})
	return found, nil
}

func (s *plainStore) Marked(context.Context, int) ([]participantlib.BranchID, error) {
	s.with(func() { s.calls++ })
	return nil, nil
}

func (s *plainStore) Unmark(context.Context, []participantlib.BranchID) error { return nil }

func (s *plainStore) Resolve(ctx context.Context, id participantlib.BranchID, commit bool) error {
	var hangs bool
	if s.with(func() { hangs = s.hangs[id.Txn] }); hangs {
		<-ctx.Done()
		return ctx.Err()
	}
	return s.finish(id, commit)
}

func (s *plainStore) finish(id participantlib.BranchID, commit bool) error {
	s.with(func() {
		if s.prepared[id] {
			delete(s.prepared, id)
			s.outcomes[id.Txn] = commit
		}
	})
	return nil
}

func (s *plainStore) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	unproved := func(id participantlib.BranchID) bool { return s.unsynced || !s.outcomes[id.Txn] }
	return slices.DeleteFunc(slices.Clone(ids), unproved), nil
}

func (w plainWork) Prepare(context.Context) (participantlib.Vote, error) {
	w.with(func() { w.prepared[w.id] = true })
	return participantlib.Vote{Wrote: true}, nil
}

func (w plainWork) Commit(context.Context) error   { return w.finish(w.id, true) }
func (w plainWork) Rollback(context.Context) error { return w.finish(w.id, false) }

func (s *plainStore) countPrepared() (n int) {
	s.with(func() { n = len(s.prepared) })
	return n
}

// plainProcess serves a plainStore.
type plainProcess struct {
	*node
	*participantlib.Participant[plainWork]
}

func (w *world) plain(s *plainStore) plainProcess {
	w.t.Helper()
	n := w.node("")
	p, err := participantlib.Register(w.ctx, n.Client, "db", s)
	w.must(err)
	return plainProcess{n, p}
}

func (p plainProcess) open() *participantlib.Tx {
	p.w.t.Helper()
	tx := p.begin()
	_, err := p.Join(p.w.ctx, tx)
	p.w.must(err)
	return tx
}

// dieAfterVoting leaves n branches prepared, of transactions that have committed.
func (p plainProcess) dieAfterVoting(n int) (ids []participantlib.ID) {
	var all []*participantlib.Tx
	for range n {
		all = append(all, p.open())
	}
	for _, member := range p.w.Addrs() {
		p.w.mute(member, p.addr)
	}
	for _, tx := range all {
		ids = append(ids, tx.ID())
		p.w.commitAsync(tx)
	}
	time.Sleep(10 * hop)
	p.kill()
	return ids
}

// within fails unless done comes true in time.
func (w *world) within(limit time.Duration, what string, done func() bool) {
	w.t.Helper()
	for began := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > limit {
			w.t.Fatalf("waited %v in vain for %s", limit, what)
		}
	}
}
