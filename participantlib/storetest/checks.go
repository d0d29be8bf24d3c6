package storetest

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

var errVeto = errors.New("another participant votes no")

var checks = []struct {
	name string
	run  func(*rig)
}{
	{"CommitIsVisibleAtOnce", commitIsVisibleAtOnce},
	{"CallsShareABranch", callsShareABranch},
	{"RollbackUndoes", rollbackUndoes},
	{"EndedBranchRefusesWork", endedBranchRefusesWork},
	{"AbortAfterPrepareUndoes", abortAfterPrepareUndoes},
	{"NoUpdateIsLost", noUpdateIsLost},
	{"PreparedBranchCommitsAfterCrash", preparedBranchCommitsAfterCrash},
	{"PreparedBranchRollsBackAfterCrash", preparedBranchRollsBackAfterCrash},
	{"AppliedCommitSurvivesCrash", appliedCommitSurvivesCrash},
	{"LabelOutlivesCrash", labelOutlivesCrash},
	{"SiblingFinishesBranch", siblingFinishesBranch},
	{"WrongOptCommitIsTakenBack", wrongOptCommitIsTakenBack},
	{"AbortUndoesAChain", abortUndoesAChain},
	{"ChainCommitsAfterCrash", chainCommitsAfterCrash},
	{"ChainRollsBackAfterCrash", chainRollsBackAfterCrash},
	{"EarlyVoterCommitsAndAborts", earlyVoterCommitsAndAborts},
	{"EarlyVoterLendsNothing", earlyVoterLendsNothing},
	{"EarlyVoterKeepsItsLocks", earlyVoterKeepsItsLocks},
	{"EarlyVoterKeepsItsLocksAfterCrash", earlyVoterKeepsItsLocksAfterCrash},
	{"DeadlockWithEarlyVoterEnds", deadlockWithEarlyVoterEnds},
}

func commitIsVisibleAtOnce(r *rig) {
	p := r.start()
	for i := range 5 {
		value := strconv.Itoa(i)
		tx := p.write("a", "overwritten", "a", value, "b", value)
		got, err := p.store.Get(r.ctx, tx, "a")
		r.must(err, "read a")
		if got != value {
			r.Fatalf("a branch read %q after it wrote %q", got, value)
		}
		r.must(tx.Commit(r.ctx), "commit")
		p.expect("a", value, "a commit is not visible")
		p.expect("b", value, "a commit is not visible")
	}
}

// Each call has its own handle, and a context that ends with it, as a request's does.
func callsShareABranch(r *rig) {
	p := r.start()
	p.commit("a", "0")
	tx, err := r.observer.Begin(r.ctx)
	r.must(err, "begin")
	for range 3 {
		token, err := tx.Token()
		r.must(err, "make a token")
		guest, err := p.JoinWith(r.ctx, token, participantlib.JoinOptions{})
		r.must(err, "join")
		ctx, cancel := context.WithCancel(r.ctx)
		err = increment(ctx, p.store, guest, []string{"a"})
		cancel()
		r.must(errors.Join(err, tx.AddReceipt(guest.Receipt())), "work in a branch that outlives the call that began it")
	}
	r.must(tx.Commit(r.ctx), "commit a branch that outlives the call that began it")
	p.expect("a", "3", "a call did not see the write of the one before")
}

func rollbackUndoes(r *rig) {
	p := r.start()
	p.commit("a", "old")
	p.write("a", "new").Rollback()
	p.expect("a", "old", "a rollback left its write")
}

func endedBranchRefusesWork(r *rig) {
	p := r.start()
	p.commit("a", "old")
	tx := p.write("a", "new")
	tx.Rollback()
	if p.store.Put(r.ctx, tx, "a", "late") == nil {
		r.Fatal("a write was accepted after the rollback")
	}
	p.expect("a", "old", "a late write was stored")
}

func abortAfterPrepareUndoes(r *rig) {
	p := r.start()
	p.commit("a", "old")
	gate, outcome := p.prepare(p.write("a", "new"))

	// A store that lends may show this reader the write, but must then retry it.
	var reader sync.WaitGroup
	var seen string
	var readErr error
	reader.Go(func() { seen, readErr = p.read("a") })
	time.Sleep(settle)
	gate.Vote(errVeto)
	reader.Wait()

	if err := <-outcome; !errors.Is(err, participantlib.ErrAborted) {
		r.Fatalf("commit after a no vote: got %v, want an abort", err)
	}
	r.must(readErr, "read a")
	if seen != "old" {
		r.Fatalf("a committed transaction read %q, which an aborted one wrote", seen)
	}
	p.expect("a", "old", "an abort left its write")
}

// The keys are locked in both orders, so the store has deadlocks to end too.
func noUpdateIsLost(r *rig) {
	const workers, rounds = 4, 5
	p := r.start()
	p.commit("a", "0", "b", "0")
	var wg sync.WaitGroup
	errs := make([]error, workers)
	for w := range workers {
		wg.Go(func() {
			for round := 0; round < rounds && errs[w] == nil; round++ {
				keys := []string{"a", "b"}
				if w == 0 && round == 0 {
					keys = []string{"b", "a"}
				}
				errs[w] = p.Run(r.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
					return increment(ctx, p.store, tx, keys)
				})
			}
		})
	}
	wg.Wait()
	r.must(errors.Join(errs...), "increment under contention (conflicts must wrap ErrConflict)")
	p.expect("a", strconv.Itoa(workers*rounds), "an update was lost")
	p.expect("b", strconv.Itoa(workers*rounds), "an update was lost")
}

func increment(ctx context.Context, s Store, tx *participantlib.Tx, keys []string) error {
	for _, key := range keys {
		value, err := s.Get(ctx, tx, key)
		if err != nil {
			return err
		}
		n, err := strconv.Atoi(value)
		if err != nil {
			return err
		}
		time.Sleep(time.Millisecond) // room for another writer, if the read took no lock
		if err := s.Put(ctx, tx, key, strconv.Itoa(n+1)); err != nil {
			return err
		}
	}
	return nil
}

func preparedBranchCommitsAfterCrash(r *rig) {
	p := r.start()
	r.must(p.WaitApplied(r.ctx, p.commit("a", "old", "b", "old")), "wait until applied")
	id := p.commitUnheard("a", "new", "b", "new")
	p.crash()

	p = r.start()
	p.expect("a", "new", "a prepared write was lost, or not guarded, after a crash")
	p.expect("b", "new", "a prepared write was lost, or not guarded, after a crash")
	p.commit("a", "newer")
	r.must(p.WaitApplied(r.ctx, id), "wait until the recovered branch is applied")
	p.expect("a", "newer", "a recovered write was applied after a later one")
}

func preparedBranchRollsBackAfterCrash(r *rig) {
	p := r.start()
	r.must(p.WaitApplied(r.ctx, p.commit("a", "old")), "wait until applied")
	if err := p.decideUnheard(p.write("a", "new"), errVeto); !errors.Is(err, participantlib.ErrAborted) {
		r.Fatalf("outcome after a no vote: got %v, want an abort", err)
	}
	p.crash()
	r.start().expect("a", "old", "an aborted write was stored after a crash")
}

// While the cluster knows of a commit, recovery repairs a store that has lost it but still has the
// prepare record. So the store is opened again only when the commit is forgotten.
func appliedCommitSurvivesCrash(r *rig) {
	p := r.start()
	r.must(p.WaitApplied(r.ctx, p.commit("a", "old")), "wait until applied")
	id := p.commitBriefly("a", "new")
	r.must(p.WaitApplied(r.ctx, id), "wait until applied")
	p.crash()
	r.forget(id)

	p = r.start()
	p.expect("a", "new", "Durable vouched for a commit that a crash lost")
}

func labelOutlivesCrash(r *rig) {
	p := r.start()
	p.crash()
	refused := func(p *process, name, what string) {
		r.Helper()
		if s, err := r.db.Open(r.ctx, p.Client, name); err == nil {
			_ = s.Close()
			r.Fatalf("the store was opened %s", what)
		}
	}
	refused(r.connect(r.cluster), "other", "under another name")
	refused(r.connect(testcluster.Start(r, testcluster.Options{Members: 1})), storeName, "in another cluster")
	r.start().commit("a", "new")
}

func siblingFinishesBranch(r *rig) {
	if !r.db.Shared {
		r.Skip("the database is not shared")
	}
	owner, sibling := r.start(), r.start()
	owner.commit("a", "old")
	id := owner.commitUnheard("a", "new")
	r.must(sibling.WaitApplied(r.ctx, id), "wait until a sibling has applied the branch")
	sibling.expect("a", "new", "a branch was reported applied and is not")

	// The owner now hears of an outcome that has been applied for it.
	sibling.commit("a", "newer")
	owner.link.Deaf.Store(false)
	owner.expect("a", "newer", "a branch was applied twice")
}
