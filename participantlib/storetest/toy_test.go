package storetest

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// fault is one way of getting a store wrong.
type fault string

const (
	sound             fault = ""
	dropsWrites       fault = "commit stores nothing"
	endsWithItsCall   fault = "a branch ends with the context of Begin"
	writesInPlace     fault = "rollback undoes nothing"
	appliesAtPrepare  fault = "prepare applies the writes"
	takesNoLock       fault = "branches take no lock"
	prepareNotSynced  fault = "the prepare record is not synced"
	commitNotSynced   fault = "Durable vouches for unsynced commits"
	recordComesBack   fault = "Durable vouches for commits whose records a crash brings back"
	unguarded         fault = "recovered writes are not guarded"
	recoveryCommits   fault = "recovery commits whatever it finds"
	forgetsLabel      fault = "the label is not kept"
	vouchesForUnknown fault = "Durable takes a branch that it does not hold for applied"

	earlyDropsWrites fault = "an early vote leaves the writes out"
	earlyLends       fault = "an early voter lends at once"
	earlyFreesReads  fault = "an early voter frees the locks under which it only read"
	earlyReader      fault = "a reader votes early, and stores nothing"
	earlyDeadlocks   fault = "the wait for an early voter has no end"
)

type writes = map[string]string

// toy is a store with one lock, and a disk in memory that a crash can take back
// to its last sync.
type toy struct {
	fault fault
	lock  chan struct{}

	mu           sync.Mutex
	live, synced image
	crashed      bool
	holder       participantlib.BranchID
	earlyVoter   participantlib.BranchID // the latest
}

type image struct {
	label    string
	data     writes
	prepared map[participantlib.BranchID]writes
}

func (i image) clone() image { return image{i.label, maps.Clone(i.data), maps.Clone(i.prepared)} }

func newToy(f fault) Database {
	s := &toy{fault: f, lock: make(chan struct{}, 1), live: image{"", writes{}, map[participantlib.BranchID]writes{}}}
	s.sync()
	return Database{Open: s.open, Shared: true, Crash: func() { s.with(func() { s.crashed = true }) }}
}

func (s *toy) with(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *toy) sync() {
	if !s.crashed {
		s.synced = s.live.clone()
	}
}

func (s *toy) open(ctx context.Context, c *participantlib.Client, name string) (Store, error) {
	s.with(func() {
		if !s.crashed {
			return
		}
		s.crashed, s.live, s.lock = false, s.synced.clone(), make(chan struct{}, 1)
		s.holder = participantlib.BranchID{}
		for id := range s.live.prepared {
			if s.fault != unguarded {
				s.lock <- struct{}{}
				s.holder = id
			}
		}
	})
	p, err := participantlib.Register(ctx, c, name, s)
	return toyTable{p}, err
}

func (s *toy) Label(_ context.Context, proposed string) (label string, _ error) {
	s.with(func() {
		if s.live.label == "" || s.fault == forgetsLabel {
			s.live.label = proposed
			s.sync()
		}
		label = s.live.label
	})
	return label, nil
}

func (s *toy) Begin(ctx context.Context, b *participantlib.Branch) (*toyWork, error) {
	// A branch that is never applied would keep the lock until the check times out.
	if s.fault != takesNoLock && s.fault != vouchesForUnknown {
		if err := s.acquire(ctx, b.ID()); err != nil {
			return nil, err
		}
	}
	return &toyWork{toy: s, branch: b, writes: writes{}, callErr: ctx.Err}, nil
}

// acquire waits only briefly for an early voter, which may be in a deadlock.
func (s *toy) acquire(ctx context.Context, id participantlib.BranchID) error {
	for early := false; !early || s.fault == earlyDeadlocks; {
		select {
		case s.lock <- struct{}{}:
			s.with(func() { s.holder = id })
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(settle / 2):
			s.with(func() { early = s.holder == s.earlyVoter && s.holder != participantlib.BranchID{} })
		}
	}
	return participantlib.ErrConflict
}

func (s *toy) releaseLocked(id participantlib.BranchID) {
	if s.holder == id {
		s.holder = participantlib.BranchID{}
		<-s.lock
	}
}

func (s *toy) Prepared(context.Context) (found []participantlib.Prepared, _ error) {
	s.with(func() {
		for id := range s.live.prepared {
			found = append(found, participantlib.Prepared{ID: id})
		}
	})
	return found, nil
}

func (s *toy) Resolve(_ context.Context, id participantlib.BranchID, commit bool) error {
	switch s.fault {
	case vouchesForUnknown:
	case unguarded:
		return context.DeadlineExceeded // a slow recovery, which the guard is for
	default:
		s.finish(id, commit || s.fault == recoveryCommits)
	}
	return nil
}

func (s *toy) Durable(_ context.Context, ids []participantlib.BranchID) (durable []participantlib.BranchID, _ error) {
	s.with(func() {
		if s.fault != commitNotSynced && s.fault != recordComesBack {
			s.sync()
		}
		durable = slices.DeleteFunc(slices.Clone(ids), func(id participantlib.BranchID) bool {
			return s.crashed || s.live.prepared[id] != nil && s.fault != vouchesForUnknown
		})
	})
	return durable, nil
}

func (s *toy) finish(id participantlib.BranchID, commit bool) {
	s.with(func() {
		if commit && s.fault != dropsWrites {
			maps.Copy(s.live.data, s.live.prepared[id])
		}
		delete(s.live.prepared, id)
		if s.fault == commitNotSynced {
			delete(s.synced.prepared, id)
		}
		s.releaseLocked(id)
	})
}

type toyWork struct {
	*toy
	branch  *participantlib.Branch
	writes  writes
	callErr func() error // of the context that Begin was given
	read    bool
}

// VoteEarly declines for a reader, whose lock a restart would not bring back.
func (w *toyWork) VoteEarly() bool {
	if len(w.writes) == 0 && w.fault != earlyReader {
		return false
	}
	w.with(func() {
		switch w.earlyVoter = w.branch.ID(); {
		case w.fault == earlyDropsWrites:
			clear(w.writes)
		case w.fault == earlyLends:
			maps.Copy(w.live.data, w.writes)
			w.releaseLocked(w.earlyVoter)
		case w.fault == earlyFreesReads && w.read:
			w.releaseLocked(w.earlyVoter)
		}
	})
	return true
}

func (w *toyWork) Prepare(context.Context) (participantlib.Vote, error) {
	if len(w.writes) == 0 {
		return participantlib.Vote{}, nil
	}
	w.with(func() {
		w.live.prepared[w.branch.ID()] = w.writes
		if w.fault == appliesAtPrepare {
			maps.Copy(w.live.data, w.writes)
		}
		if w.fault != prepareNotSynced {
			w.sync()
		}
	})
	return participantlib.Vote{Wrote: true}, nil
}

func (w *toyWork) Commit(context.Context) error   { w.finish(w.branch.ID(), true); return nil }
func (w *toyWork) Rollback(context.Context) error { w.finish(w.branch.ID(), false); return nil }

type toyTable struct {
	*participantlib.Participant[*toyWork]
}

func (t toyTable) work(ctx context.Context, tx *participantlib.Tx, f func(*toyWork)) error {
	w, err := t.Join(ctx, tx)
	if err != nil {
		return err
	}
	if w.fault == endsWithItsCall && w.callErr() != nil {
		return w.branch.Fail(w.callErr())
	}
	if err := w.branch.Enter(); err != nil {
		return err
	}
	defer w.branch.Leave()
	w.with(func() { f(w) })
	return nil
}

func (t toyTable) Get(ctx context.Context, tx *participantlib.Tx, key string) (value string, err error) {
	err = t.work(ctx, tx, func(w *toyWork) {
		var ok bool
		if value, ok = w.writes[key]; !ok {
			value, w.read = w.live.data[key], true
		}
	})
	return value, err
}

func (t toyTable) Put(ctx context.Context, tx *participantlib.Tx, key, value string) error {
	return t.work(ctx, tx, func(w *toyWork) {
		if w.writes[key] = value; w.fault == writesInPlace {
			w.live.data[key] = value
		}
	})
}
