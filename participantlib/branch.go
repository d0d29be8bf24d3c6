package participantlib

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
)

var errStillWorking = errors.New("work was still running when the branch was asked to prepare")

// Branch is the library's side of one branch, for its store to use. It is safe
// for concurrent use. Its methods never block and, but for Done, never call into the store.
type Branch struct {
	id          BranchID
	tx          *Tx // the handle that opened it
	participant *participant
	opening     sync.WaitGroup // until Store.Begin has returned

	// Guarded by Client.mu.
	machine branch.Machine
	work    Work    // nil until Store.Begin has returned, and if that failed
	users   []*Tx   // the handles that have joined it, tx first; each has it in Tx.own
	sharing sharing // the strictest of theirs
	done    bool    // a hint has closed it to work

	// Set, under Client.mu, when the branch is asked to prepare, and fixed from then on.
	// An early one has no list.
	list          []txn.Branch
	tallies       []uint64 // the entries of list for which it votes besides its own
	dryRun        bool
	cancelPrepare context.CancelFunc
}

// user returns the handle that work is put down to: the latest that is open, or else
// the latest of all.
func (b *Branch) user() *Tx {
	for _, tx := range slices.Backward(b.users) {
		if tx.phase == open {
			return tx
		}
	}
	return b.users[len(b.users)-1]
}

// ID returns the name under which the store records the branch.
func (b *Branch) ID() BranchID { return b.id }

// Started returns the cluster time of the transaction's first attempt. It is the
// same at every store, so letting the lower one win prevents deadlocks.
func (b *Branch) Started() time.Duration { return b.tx.started }

// Remaining returns the time until the transaction's deadline.
func (b *Branch) Remaining() time.Duration {
	now, _ := b.tx.client.sender.Now()
	return b.tx.id.Deadline() - now
}

// DryRun reports, during [Work.Prepare], whether the transaction is being declined.
// The vote then only confirms the reads, and Rollback is certain to follow. So the
// store should lend nothing.
func (b *Branch) DryRun() bool {
	b.tx.client.mu.Lock()
	defer b.tx.client.mu.Unlock()
	return b.dryRun
}

// Enter starts a piece of the application's work, unless the branch is closed.
// A branch that is asked to prepare before the matching Leave votes no.
func (b *Branch) Enter() error {
	b.tx.client.mu.Lock()
	defer b.tx.client.mu.Unlock()
	return b.enterLocked()
}

// check returns what Enter would, and starts no work.
func (b *Branch) check() error {
	b.tx.client.mu.Lock()
	defer b.tx.client.mu.Unlock()
	err := b.enterLocked()
	if err == nil {
		b.machine.Leave()
	}
	return err
}

func (b *Branch) enterLocked() error {
	if err := b.user().admitWork(); err != nil {
		return err
	}
	if b.done {
		return b.user().fail(ReasonRefused, afterDoneError{b.participant.name})
	}
	if !b.machine.Enter() {
		return b.tx.closedError()
	}
	return nil
}

// Leave ends what a successful Enter started.
func (b *Branch) Leave() {
	b.tx.client.mu.Lock()
	defer b.tx.client.mu.Unlock()
	b.machine.Leave()
}

// Fail dooms the branch, and returns the error to give the application: an
// [*AbortError], retryable if cause wraps [ErrConflict] or [ErrLenderAborted].
// After a yes vote it only requests an abort, and the error says no more than
// that the branch is closed.
func (b *Branch) Fail(cause error) error {
	b.tx.client.mu.Lock()
	defer b.tx.client.mu.Unlock()
	b.act(b.machine.Fail(), reasonFor(cause), cause)
	if err := b.user().aborted(); err != nil {
		return err
	}
	return fmt.Errorf("%w: %w", b.tx.closedError(), cause)
}

// act carries out the life cycle's actions, but for VoteYes and Lend, which need
// Client.mu released. reason and cause go with RequestAbort.
func (b *Branch) act(actions branch.Actions, reason Reason, cause error) {
	p := b.participant
	if actions&branch.StartPrepare != 0 {
		var ctx context.Context
		ctx, b.cancelPrepare = context.WithCancel(context.Background())
		p.calls.Add(1)
		go b.prepare(ctx)
	}
	if actions&branch.CancelPrepare != 0 {
		b.cancelPrepare()
	}
	if actions&(branch.Commit|branch.Rollback) != 0 {
		p.calls.Add(1)
		go b.finish(actions&branch.Commit != 0)
	}
	if actions&branch.Acknowledge != 0 {
		p.acknowledge(b.id)
	}
	if actions&branch.RequestAbort != 0 {
		if reason == ReasonConflict && !b.preparedOnHint() {
			p.trust.PlainConflicted(time.Since(p.registered))
		}
		b.requestAbort(reason, cause)
	}
}

func (b *Branch) requestAbort(reason Reason, cause error) {
	last := b.user()
	for _, tx := range b.users {
		if tx.cause == nil {
			tx.cause = cause
		}
		// If it was never asked to prepare, the work of its handles is void. If it may have
		// voted early, a handle that is open can still keep the list from closing.
		if b.list == nil && tx.failure == nil && (tx.phase == open || tx == last && !b.machine.Early) {
			_ = tx.fail(reason, cause)
		}
	}
	if last.failure == nil && !last.last.abortAsked && (b.list != nil || b.machine.Early) {
		last.requestAbort(reason, b.listed())
	}
}

// listed returns the list, or the branch alone if it has voted without one.
func (b *Branch) listed() []txn.Branch {
	if b.machine.Early {
		return []txn.Branch{{Participant: b.participant.name, Nonce: b.id.Nonce, Process: b.tx.client.process}}
	}
	return b.list
}

func (b *Branch) prepare(ctx context.Context) {
	p, c := b.participant, b.tx.client
	defer p.calls.Done()
	end := b.tx.trace(StepPrepare, p.name)
	vote, err := b.work.Prepare(ctx)
	end(err)
	if err == nil && len(vote.After) > MaxAfter {
		err = fmt.Errorf("the branch has %d lenders, and the limit is %d: %w", len(vote.After), MaxAfter, ErrConflict)
	}
	// The cluster would refuse such a vote, and with it all later messages.
	if err == nil && slices.ContainsFunc(vote.After, c.foreign) {
		err = errors.New("the store names a lender that is not of this cluster")
	}
	c.mu.Lock()
	b.cancelPrepare()
	actions := b.machine.Prepared(err == nil, vote.Wrote, vote.Lends)
	b.act(actions, reasonFor(err), err)
	yes := txn.Command{
		Op: txn.OpVote, Txn: b.tx.id, Branches: b.listed(), DryRun: b.dryRun, Initiator: b.tx.state.closedFor,
		Nonce: b.id.Nonce, Store: p.store, Wrote: vote.Wrote, Lends: vote.Lends, Refs: refs(vote.After),
	}
	if b.machine.Early {
		yes.Op, yes.Initiator = txn.OpEarlyVote, 0
	}
	c.mu.Unlock()
	if actions&branch.VoteYes != 0 {
		_, _ = c.sender.Send(p.closing, yes.Encode()) // fails only on closing; the cluster then times the vote out
		for _, nonce := range b.tallies {
			yes := txn.Command{Op: txn.OpVote, Txn: b.tx.id, Branches: b.list, DryRun: b.dryRun, Nonce: nonce, Store: p.store}
			_, _ = c.sender.Send(p.closing, yes.Encode())
		}
	}
}

// finish commits or rolls back until that succeeds, or the participant closes.
func (b *Branch) finish(commit bool) {
	p, c := b.participant, b.tx.client
	defer p.calls.Done()
	b.opening.Wait()
	var err error
	for pause := 10 * time.Millisecond; b.work != nil; pause = min(2*pause, time.Second) {
		if commit {
			err = b.work.Commit(p.ctx)
		} else {
			err = b.work.Rollback(p.ctx)
		}
		if err == nil || !wait.Sleep(p.closing, pause) {
			break
		}
		p.warn(err, "branch not finished; retrying")
	}
	if err != nil {
		b.leaveToRecovery()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		b.act(b.machine.Finished(), 0, nil)
	}
	c.dropBranch(b)
}

func (b *Branch) leaveToRecovery() {
	if rig := b.tx.client.rig; rig != nil {
		rig.LeftPrepared()
	}
	if closer, ok := b.work.(io.Closer); ok {
		b.participant.warn(closer.Close(), "prepared branch not released")
	}
}
