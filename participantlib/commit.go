package participantlib

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// Commit returns nil for a definitive commit, an [*AbortError] for a definitive
// abort, and otherwise an [*UnknownError]: if ctx ends, which also requests an
// abort, or if the cluster is silent until 5 s past the deadline. Calling it
// again asks again.
//
// While the cluster is known to be out of reach, it prepares nothing: it waits, and
// aborts at the deadline.
//
// After a call with the hint [Last], the error is also unknown if the transaction has
// committed, but not as the caller saw it: by another try of that call, or without work
// that was refused afterwards. [Client.Outcome] then returns nil.
//
// After a commit it waits, within the same bounds, until the stores in this
// process show the writes.
func (tx *Tx) Commit(ctx context.Context) error { return tx.submit(ctx, false) }

// Decline aborts the transaction, but first confirms what it has read. It returns
// nil if those reads were of a consistent, committed state, and so can be acted
// on. Otherwise it returns an [*AbortError].
func (tx *Tx) Decline(ctx context.Context) error {
	err := tx.submit(ctx, true)
	if abort, ok := errors.AsType[*AbortError](err); ok && abort.Reason == ReasonDeclined {
		return nil
	} else if err == nil {
		return fmt.Errorf("transaction %s has committed, and is %w", tx.id, ErrClosed)
	}
	return err
}

func (tx *Tx) submit(ctx context.Context, dryRun bool) error {
	if tx.guest {
		return errors.New("only the initiator ends a transaction: a guest returns its receipt")
	}
	began := time.Now()
	// A prepared branch keeps its locks until the cluster is back, and an open one
	// only until the deadline.
	tx.awaitCluster(ctx, func() bool { return true })
	var forced func(error) error
	if tx.client.rig != nil && !dryRun {
		forced = tx.forceFault()
	}
	again, failure := tx.closeAndStart(ctx, dryRun)
	if again {
		if err := tx.askAgain(ctx); err != nil {
			return err
		}
		return tx.checkLastCall()
	}
	var err error
	if failure != nil {
		err = failure
	} else {
		err = tx.awaitOutcome(ctx, dryRun)
	}
	if forced != nil {
		err = forced(err)
	}
	tx.finish(err, began)
	return err
}

func (tx *Tx) awaitOutcome(ctx context.Context, dryRun bool) error {
	end := tx.trace(StepOutcome, "")
	err := tx.client.await(ctx, &tx.watcher)
	if errors.Is(err, ErrUnknown) {
		err = tx.abandon(dryRun, err)
	} else if err == nil {
		err = tx.checkLastCall()
	}
	end(err)
	return err
}

// closeAndStart starts the commit, unless the handle has failed or an earlier call has.
func (tx *Tx) closeAndStart(ctx context.Context, dryRun bool) (again bool, failure *AbortError) {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	again = tx.phase == submitted || tx.phase == rolledBack && tx.last.sent
	if tx.phase == open {
		tx.closeList(ctx)
		switch {
		case tx.failure != nil || tx.last.abortAsked:
		case tx.last.closed && dryRun:
			_ = tx.fail(ReasonRequested, nil) // too late for a dry run
		case tx.last.closed:
			tx.state.askAt = time.Now().Add(firstAsk)
		default:
			tx.start(dryRun)
		}
	}
	return again, tx.failure
}

// askAgain is for each call after the one that closed the list, which has the
// handle's watcher to itself and alone knows whether this is a dry run.
func (tx *Tx) askAgain(ctx context.Context) error {
	c := tx.client
	c.mu.Lock()
	err, applied := tx.aborted(), tx.state.answer.Verdict == txn.Committed && len(tx.state.branches) == 0
	c.mu.Unlock()
	if err != nil || applied {
		return err
	}
	w := &watcher{wake: wait.NewSignal(), local: true}
	defer c.inquire(tx.id, w)()
	if err = c.await(ctx, w); errors.Is(err, ErrForgotten) {
		return &UnknownError{tx.ID(), ErrForgotten}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil { // the client may have dropped the handle's state, from which checkLastCall reads the answer
		tx.state.answer = w.state.answer
	}
	return err
}

// closeList ends the handle's work.
func (tx *Tx) closeList(ctx context.Context) {
	if ctx.Err() != nil {
		_ = tx.fail(ReasonRequested, ctx.Err())
	}
	if tx.calling() {
		_ = tx.fail(ReasonReceiptMissing, nil)
	}
	tx.phase, tx.list = submitted, slices.Clip(tx.list)
	tx.state.endTurn()
}

// start has the branches prepared: those here directly, and others by the leader.
func (tx *Tx) start(dryRun bool) {
	c := tx.client
	if c.ctx.Err() != nil {
		_ = tx.fail(ReasonRequested, fmt.Errorf("the client is %w", ErrClosed))
		return
	}
	// If all branches are here, a vote of one that is still to prepare brings the list.
	remote := func(b txn.Branch) bool { return b.Process != c.process }
	if slices.ContainsFunc(tx.list, remote) || !tx.state.willVoteWith(tx.list) {
		request := &txn.Command{Op: txn.OpCommit, Txn: tx.id, Branches: tx.list, DryRun: dryRun}
		if _, err := c.sender.Send(ended, request.Encode()); err != nil {
			_ = tx.fail(ReasonOverloaded, errors.New("the client has its limit of undelivered messages"))
			return
		}
	}
	tx.state.askAt = time.Now().Add(firstAsk)
	c.prepare(tx.id, tx.list, dryRun)
}

// abandon requests an abort when the caller can wait no longer. The votes may be
// ahead of the request, so the outcome stays unknown, unless it is a dry run.
func (tx *Tx) abandon(dryRun bool, unknown error) error {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	tx.requestAbort(ReasonRequested, tx.list)
	if !dryRun || tx.last.sent {
		return unknown
	}
	tx.failure = &AbortError{ID: tx.ID(), Reason: ReasonRequested, Cause: errors.Unwrap(unknown)}
	return tx.failure
}

// finish releases the handle, and reports how it ended.
func (tx *Tx) finish(err error, submittedAt time.Time) {
	c := tx.client
	c.mu.Lock()
	c.unwatch(&tx.watcher)
	observe, branches := !tx.observed && !tx.guest, 0
	for _, e := range tx.entries {
		if !e.tally {
			branches++
		}
	}
	tx.observed = true
	c.mu.Unlock()
	if observe && tx.tracing != nil {
		tx.tracing.end(err)
	}
	if observe && c.config.Observe != nil {
		c.config.Observe(Event{
			ID: tx.ID(), Err: err, Branches: branches, Elapsed: time.Since(tx.began), Deciding: time.Since(submittedAt),
		})
	}
}
