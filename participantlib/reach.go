package participantlib

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// awaitCluster waits while the cluster is out of reach, if the handle is usable and
// needed, which runs under Client.mu, says so. If the wait is in vain, the handle fails.
func (tx *Tx) awaitCluster(ctx context.Context, needed func() bool) {
	c := tx.client
	if c.sender.Ready(ended) == nil {
		return
	}
	c.mu.Lock()
	wait := (tx.usable() == nil || tx.decidesAfterLast()) && needed()
	c.mu.Unlock()
	if !wait {
		return
	}
	bounded, cancel := tx.untilDeadline(ctx)
	defer cancel()
	switch err := c.sender.Ready(bounded); {
	case err == nil:
	case ctx.Err() == nil && bounded.Err() != nil:
		tx.giveUpWaiting(ctx, errors.New(err.Error())) // it must not pass for the end of the caller's ctx
	default:
		tx.giveUpWaiting(ctx, err)
	}
}

// decidesAfterLast reports whether the last call has left it to the initiator to commit.
func (tx *Tx) decidesAfterLast() bool {
	return tx.phase == open && tx.last.sent && !tx.last.closed && !tx.last.abortAsked && !tx.calling() &&
		tx.state.answer.Verdict == txn.Pending
}

// untilDeadline bounds a wait by the transaction's deadline and the client's life. It
// ends a moment early, since the sweep would abort without naming the cause.
func (tx *Tx) untilDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	now, _ := tx.client.sender.Now()
	ctx, cancel := context.WithTimeout(ctx, tx.id.Deadline()-now-time.Millisecond)
	stop := context.AfterFunc(tx.client.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// giveUpWaiting fails the handle, if it is open, after a wait that untilDeadline ended.
func (tx *Tx) giveUpWaiting(ctx context.Context, cause error) {
	c := tx.client
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case tx.phase != open:
	case c.ctx.Err() != nil:
		_ = tx.fail(ReasonRequested, fmt.Errorf("the client is %w", ErrClosed))
	case ctx.Err() != nil:
		_ = tx.fail(ReasonRequested, cause)
	default:
		_ = tx.fail(ReasonDeadline, cause)
	}
}
