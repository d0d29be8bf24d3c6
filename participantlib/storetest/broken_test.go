package storetest

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/optcommit/optcommit/locks"
)

func TestSoundStorePasses(t *testing.T) {
	t.Parallel()
	Run(t, func(*testing.T) Database { return newToy(sound) })
}

func TestSoundLenderPasses(t *testing.T) {
	t.Parallel()
	Run(t, func(*testing.T) Database { return newLender(locks.Chain, sound) })
}

// verdict keeps a check's failure from failing the test that expects it.
type verdict struct {
	testing.TB
	failure string
}

func (v *verdict) Fatal(args ...any) { v.Fatalf("%s", fmt.Sprint(args...)) }

func (v *verdict) Fatalf(format string, args ...any) {
	v.failure = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestBrokenStoresFail(t *testing.T) {
	t.Parallel()
	for f, c := range map[fault]struct {
		check   func(*rig)
		failure string
	}{
		dropsWrites:       {commitIsVisibleAtOnce, "a commit is not visible"},
		endsWithItsCall:   {callsShareABranch, "outlives the call"},
		writesInPlace:     {rollbackUndoes, "a rollback left its write"},
		appliesAtPrepare:  {abortAfterPrepareUndoes, "which an aborted one wrote"},
		takesNoLock:       {noUpdateIsLost, "an update was lost"},
		prepareNotSynced:  {preparedBranchCommitsAfterCrash, "a prepared write was lost"},
		unguarded:         {preparedBranchCommitsAfterCrash, "or not guarded"},
		recoveryCommits:   {preparedBranchRollsBackAfterCrash, "an aborted write was stored"},
		commitNotSynced:   {appliedCommitSurvivesCrash, "Durable vouched"},
		recordComesBack:   {appliedCommitSurvivesCrash, "Durable vouched"},
		forgetsLabel:      {labelOutlivesCrash, "under another name"},
		vouchesForUnknown: {siblingFinishesBranch, "reported applied"},
		earlyDropsWrites:  {earlyVoterCommitsAndAborts, "commit is not visible"},
		earlyLends:        {earlyVoterLendsNothing, "was lent"},
		earlyFreesReads:   {earlyVoterKeepsItsLocks, "lost its lock"},
		earlyReader:       {earlyVoterKeepsItsLocksAfterCrash, "lost its lock"},
		earlyDeadlocks:    {deadlockWithEarlyVoterEnds, "still waits"},
	} {
		t.Run(string(f), func(t *testing.T) {
			t.Parallel()
			expectFailure(t, newToy(f), c.check, c.failure)
		})
	}
}

func TestBrokenLendersFail(t *testing.T) {
	t.Parallel()
	for f, c := range map[fault]struct {
		check   func(*rig)
		failure string
	}{
		readsPastTheLender: {wrongOptCommitIsTakenBack, "read the old value"},
		commitsAtLend:      {wrongOptCommitIsTakenBack, "a wrong opt-commit left its write"},
		readerOmitsAfter:   {wrongOptCommitIsTakenBack, "Vote.After"},
		omitsAfter:         {abortUndoesAChain, "Vote.After"},
		undoesOldestFirst:  {abortUndoesAChain, "not undone, newest first"},
		undoesOnlyItself:   {abortUndoesAChain, "not undone, newest first"},
		recoversBackwards:  {chainRollsBackAfterCrash, "not undone, newest first, after a crash"},
		borrowerNotSynced:  {chainCommitsAfterCrash, "not applied, oldest first"},
	} {
		t.Run(string(f), func(t *testing.T) {
			t.Parallel()
			expectFailure(t, newLender(locks.Chain, f), c.check, c.failure)
		})
	}
}

func expectFailure(t *testing.T, db Database, check func(*rig), failure string) {
	t.Helper()
	v := &verdict{TB: t}
	var running sync.WaitGroup
	running.Go(func() {
		r := newRig(v, db)
		r.deadlockLimit, r.lendLimit = 3*settle, patience
		check(r)
	})
	running.Wait()
	if !strings.Contains(v.failure, failure) {
		t.Fatalf("the check ended with %q, want %q", v.failure, failure)
	}
}
