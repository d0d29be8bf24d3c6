package participantlib_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/participantlib"
)

// These tests hold the library to what it promises a store.

// lateScan is longer than the pause between the scans of a store that sleeps.
const lateScan = 15 * time.Second

type stage string

const (
	stageWorking    stage = "working"
	stagePrepared   stage = "prepared"
	stageCommitted  stage = "committed"
	stageRolledBack stage = "rolled back"
)

// stagedStore notes the stage of each branch, and fails when told to.
type stagedStore struct {
	mu          sync.Mutex
	label       string
	stages      map[participantlib.BranchID]stage
	marks       map[participantlib.BranchID]bool
	scans       int
	failCommits int  // this many more calls of Commit fail
	unsure      bool // Durable vouches for nothing
}

type stagedWork struct {
	s  *stagedStore
	id participantlib.BranchID
}

func newStagedStore() *stagedStore {
	return &stagedStore{stages: map[participantlib.BranchID]stage{}, marks: map[participantlib.BranchID]bool{}}
}

func (s *stagedStore) with(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *stagedStore) set(id participantlib.BranchID, to stage) {
	s.with(func() { s.stages[id] = to })
}

func (s *stagedStore) want(t *testing.T, id participantlib.BranchID, want stage) {
	t.Helper()
	var got stage
	if s.with(func() { got = s.stages[id] }); got != want {
		t.Errorf("the branch is %s, want %s", got, want)
	}
}

func (s *stagedStore) Label(_ context.Context, proposed string) (string, error) {
	if s.label == "" {
		s.label = proposed
	}
	return s.label, nil
}

func (s *stagedStore) Begin(_ context.Context, b *participantlib.Branch) (stagedWork, error) {
	s.set(b.ID(), stageWorking)
	return stagedWork{s, b.ID()}, nil
}

func (s *stagedStore) Prepared(context.Context) (found []participantlib.Prepared, _ error) {
	s.with(func() {
		s.scans++
		for id, at := range s.stages {
			if at == stagePrepared {
				found = append(found, participantlib.Prepared{ID: id})
			}
		}
	})
	return found, nil
}

func (s *stagedStore) Resolve(_ context.Context, id participantlib.BranchID, commit bool) error {
	s.with(func() {
		if s.stages[id] == stagePrepared && commit {
			s.stages[id] = stageCommitted
		} else if s.stages[id] == stagePrepared {
			s.stages[id] = stageRolledBack
		}
	})
	return nil
}

func (s *stagedStore) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	doubtful := func(id participantlib.BranchID) bool { return s.unsure || s.stages[id] != stageCommitted }
	return slices.DeleteFunc(slices.Clone(ids), doubtful), nil
}

func (w stagedWork) Prepare(context.Context) (participantlib.Vote, error) {
	w.s.set(w.id, stagePrepared)
	return participantlib.Vote{Wrote: true}, nil
}

func (w stagedWork) Commit(context.Context) (err error) {
	w.s.with(func() {
		if w.s.failCommits--; w.s.failCommits >= 0 {
			err = errors.New("the store is busy")
		} else {
			w.s.stages[w.id], w.s.marks[w.id] = stageCommitted, true
		}
	})
	return err
}

func (w stagedWork) Rollback(context.Context) error {
	w.s.set(w.id, stageRolledBack)
	return nil
}

// markingStore proves its commits by marks.
type markingStore struct{ *stagedStore }

func (s markingStore) Marked(context.Context, int) (ids []participantlib.BranchID, _ error) {
	s.with(func() { ids = slices.Collect(maps.Keys(s.marks)) })
	return ids, nil
}

func (s markingStore) Unmark(_ context.Context, ids []participantlib.BranchID) error {
	for _, id := range ids {
		s.with(func() { delete(s.marks, id) })
	}
	return nil
}

// stagedNode is a process that serves a store.
type stagedNode struct {
	*node
	participant *participantlib.Participant[stagedWork]
}

func (w *world) stagedNode(s participantlib.Store[stagedWork]) stagedNode {
	n := w.node("")
	p, err := participantlib.Register(w.ctx, n.Client, "db", s)
	w.must(err)
	return stagedNode{n, p}
}

func (n stagedNode) open() (*participantlib.Tx, participantlib.BranchID) {
	tx := n.begin()
	work, err := n.participant.Join(n.w.ctx, tx)
	n.w.must(err)
	return tx, work.id
}

func (n stagedNode) commitOne() participantlib.BranchID {
	tx, branch := n.open()
	n.w.must(tx.Commit(n.w.ctx))
	return branch
}

func (w *world) wantApplied(by *node, id participantlib.ID, limit time.Duration) {
	w.t.Helper()
	ctx, cancel := context.WithTimeout(w.ctx, limit)
	defer cancel()
	w.must(by.WaitApplied(ctx, id))
}

func TestCommitReturnsOnlyOnceAFailingStoreHasApplied(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		s.failCommits = 3
		s.want(t, w.stagedNode(s).commitOne(), stageCommitted)
	})
}

func TestMarkStaysUntilTheClusterHasRecordedIt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		s.unsure = true // so only the mark can report the commit
		n := w.stagedNode(markingStore{s})
		branch := n.commitOne()
		marked := func() (is bool) {
			time.Sleep(2 * lateScan)
			s.with(func() { is = s.marks[branch] })
			return is
		}
		if w.mute(n.addr, w.Addrs()...); !marked() {
			t.Error("the only proof of a commit was deleted, and the cluster has not heard of it")
		}
		if w.heal(); marked() {
			t.Error("the mark is never deleted")
		}
	})
}

func TestCloseLeavesABranchThatHasVotedPrepared(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		n := w.stagedNode(s)
		tx, branch := n.open()
		result := w.commitAsync(tx)
		time.Sleep(hop) // the vote is on its way
		w.must(n.participant.Close())
		w.must(<-result)
		s.want(t, branch, stagePrepared)
	})
}

func TestDeadlineEndsOnlyUnpreparedBranchesWhileTheClusterIsOutOfReach(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		w.timeout = time.Second
		n := w.stagedNode(s)
		_, working := n.open()
		tx, voted := n.open()
		for _, member := range w.Addrs() {
			w.mute(member, n.addr)
		}
		wantIs(t, tx.Commit(w.ctx), participantlib.ErrUnknown)
		s.want(t, working, stageRolledBack)
		s.want(t, voted, stagePrepared)
		w.heal()
		time.Sleep(lateScan)
		s.want(t, voted, stageCommitted)
	})
}

func TestRecoveryRollsBackABranchThatACommitDoesNotList(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		w.timeout = time.Minute // the commit is not forgotten meanwhile
		unlisted := w.stagedNode(s).commitOne()
		unlisted.Nonce++
		s.set(unlisted, stagePrepared)
		time.Sleep(lateScan)
		s.want(t, unlisted, stageRolledBack)
	})
}

// The first scan finds it, and must leave it to its own process for a second.
func TestIdleStoreStaysAwakeForABranchThatItHasFound(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		w.timeout = time.Second
		first := w.stagedNode(s)
		tx, branch := first.open()
		tx.Rollback()
		time.Sleep(lateScan)
		first.kill()
		s.set(branch, stagePrepared)
		w.stagedNode(s)
		time.Sleep(2 * time.Second)
		s.want(t, branch, stageRolledBack)
	})
}

// No scan finds such a branch. It is owed for so long that the cluster goes from
// "not applied" straight to "forgotten", which must not hide the commit either.
func TestCommitWhoseAcknowledgementWasLostIsReportedByTheNextProcess(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		s.unsure, w.timeout = true, time.Second
		first, watcher := w.stagedNode(s), w.node("")
		branch := first.commitOne()
		time.Sleep(w.timeout + 2*w.retention)
		first.kill()
		w.stagedNode(s)
		time.AfterFunc(time.Second, func() { s.with(func() { s.unsure = false }) })
		w.wantApplied(watcher, branch.Txn, 5*time.Second)
	})
}

// The cluster has dropped its commits, so "forgotten" no longer means "roll back".
func TestRetiredStoreResolvesNothing(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		w.timeout = time.Second
		branch := w.stagedNode(s).commitOne()
		w.operator().send(&txn.Command{Op: txn.OpRetire, Participant: "db"})
		time.Sleep(lateScan)

		s.set(branch, stagePrepared)
		time.Sleep(lateScan)
		s.want(t, branch, stagePrepared)
	})
}

func TestNewLeaderCanWakeASleepingStoreAtOnce(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		s := newStagedStore()
		n := w.stagedNode(s)
		time.Sleep(lateScan)
		s.with(func() { s.scans = 0 })
		w.within(lateScan, "a scan, after which it asks nothing for seconds", func() (scanned bool) {
			s.with(func() { scanned = s.scans > 0 })
			return scanned
		})
		time.Sleep(10 * hop)
		w.Kill(w.Leader())
		w.Leader()
		w.operator().send(&txn.Command{Op: txn.OpRetire, Participant: "db"})
		time.Sleep(time.Second)
		_, err := n.participant.Join(w.ctx, n.begin())
		wantIs(t, err, participantlib.ErrRetired)
	})
}
