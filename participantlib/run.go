package participantlib

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
)

const (
	// maxSetbacks bounds the retries for other reasons than contention.
	maxSetbacks = 3
	minBackoff  = 250 * time.Microsecond
	maxBackoff  = 50 * time.Millisecond
)

// Run calls work in a transaction, and commits it. It returns what [Tx.Commit]
// does, or work's own error. work's context carries the transaction (see [NewContext]),
// in place of any that ctx has: a Run within another is a transaction of its own.
//
// Conflicts and cascading aborts are retried until ctx ends, and other retryable
// aborts three times. A retry keeps the age of the first attempt, so it wins in
// the end. work must therefore bear repeating, and have no effect outside the
// transaction.
//
// If work fails, Run confirms what it read (see [Tx.Decline]) before it returns
// the error, and retries if a read was taken back. So an error such as
// "insufficient funds" can be acted on. If the transaction has aborted already, say
// because a statement failed, the reads cannot be confirmed. Run's error then wraps
// the [*AbortError], and wraps work's error too if no lent write can have caused it.
// Otherwise it has only the text of work's error. An error that wraps the
// transaction's abort is returned as it is.
//
// After a call with the hint [Last], the transaction may commit though work fails. Run
// then returns nil, and it retries only once the cluster has confirmed an abort.
func (c *Client) Run(ctx context.Context, work func(ctx context.Context, tx *Tx) error) error {
	return c.RunWith(ctx, TxOptions{}, work)
}

// RunWith is [Client.Run] with options.
func (c *Client) RunWith(ctx context.Context, o TxOptions, work func(ctx context.Context, tx *Tx) error) error {
	var started time.Duration
	attempts := 0
	for backoff, setbacks := minBackoff, 0; ; backoff = min(2*backoff, maxBackoff) {
		tx, err := c.begin(ctx, o, started)
		if err != nil {
			return err
		}
		started = tx.started
		attempts++
		abort, err := attempt(tx.traceAttempt(ctx, attempts), tx, work)
		if abort == nil || !abort.Retryable() {
			return err
		}
		if !contended(abort) {
			setbacks++
		}
		if setbacks > maxSetbacks {
			return err
		}
		if !wait.Sleep(ctx, rand.N(backoff)) {
			return errors.Join(err, ctx.Err())
		}
	}
}

func contended(abort *AbortError) bool {
	return abort.Reason == ReasonConflict || abort.Reason == ReasonLenderAborted
}

// attempt returns the abort, if there was one, and the error for the caller.
func attempt(ctx context.Context, tx *Tx, work func(context.Context, *Tx) error) (*AbortError, error) {
	defer tx.Rollback() // if work panics
	failure := work(tx.within(ctx), tx)
	if failure == nil {
		err := tx.Commit(ctx)
		abort, _ := errors.AsType[*AbortError](err)
		return abort, err
	}
	sentLast := tx.sentLast()
	if ctx.Err() != nil && errors.Is(failure, ctx.Err()) && !sentLast {
		return nil, failure
	}
	outcome := tx.submit(ctx, true)
	abort, _ := errors.AsType[*AbortError](outcome)
	if sentLast && abort == nil {
		return nil, tx.despite(failure, outcome)
	} else if abort != nil && abort.Reason == ReasonDeclined {
		abort = nil
	}
	if own, ok := errors.AsType[*AbortError](failure); abort == nil || ok && own.ID == abort.ID {
		return abort, failure
	}
	// A conflict can take locks away, and a second branch misses the writes of the first.
	if !contended(abort) && !errors.Is(abort, ErrBranchElsewhere) && !tx.mayHaveBorrowed() {
		return abort, fmt.Errorf("%w (%w)", failure, abort)
	}
	// The reads are not confirmed, so errors.Is must not find what rests on them.
	return abort, fmt.Errorf("%w, so this is not confirmed: %s", abort, failure.Error())
}

func (tx *Tx) sentLast() bool {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	return tx.last.sent
}

// despite returns Run's result for work that failed after its last call, if the
// transaction is not known to have aborted.
func (tx *Tx) despite(failure, outcome error) error {
	if outcome != nil {
		return fmt.Errorf("%w, after this: %s", outcome, failure.Error())
	}
	tx.client.warnings.Warn().Stringer("txn", tx.ID()).
		Msg("a transaction has committed by its last call, though its function then returned an error")
	return nil
}

// mayHaveBorrowed reports whether the handle's work, or a reply to one of its calls,
// may rest on a lent write. A reply can be read without adding its receipt.
func (tx *Tx) mayHaveBorrowed() bool {
	var lenders []Lender
	tx.client.mu.Lock()
	inCalls := tx.calleeBorrowed || tx.calling()
	for _, b := range tx.own {
		if l, ok := b.work.(Lender); ok {
			lenders = append(lenders, l)
		}
	}
	tx.client.mu.Unlock()
	return inCalls || slices.ContainsFunc(lenders, func(l Lender) bool {
		b, ok := l.(Borrower)
		return !ok || b.Borrowed()
	})
}
