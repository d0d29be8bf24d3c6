package participantlib

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// Outcome waits for a transaction to be decided. It returns nil for a commit, an
// [*AbortError], [ErrForgotten] once the cluster's retention period is over, or an
// [*UnknownError] if ctx ends or the cluster stays silent 5 s past the deadline.
func (c *Client) Outcome(ctx context.Context, id ID) error { return c.follow(ctx, id, false) }

// WaitApplied is [Client.Outcome], but after a commit it waits until every store
// that was written, in any process, has durably applied it. If ctx ends first,
// the error is ctx's and the transaction has still committed.
func (c *Client) WaitApplied(ctx context.Context, id ID) error { return c.follow(ctx, id, true) }

func (c *Client) follow(ctx context.Context, id ID, applied bool) error {
	if cluster := txn.ID(id).Cluster(); cluster != c.cluster {
		return &UnknownError{id, fmt.Errorf("it belongs to cluster %016x, and this is cluster %016x", cluster, c.cluster)}
	}
	w := &watcher{wake: wait.NewSignal()}
	defer c.inquire(txn.ID(id), w)()
	if err := c.await(ctx, w); err != nil || !applied {
		return err
	}
	for pause := time.Millisecond; ; pause = min(2*pause, askAgain) {
		c.mu.Lock()
		answer := w.state.answer
		c.mu.Unlock()
		switch {
		case answer.Applied:
			return nil
		case answer.Settled:
			return fmt.Errorf(
				"transaction %s was committed by an operator, and the cluster does not track where it is applied", id)
		case c.ctx.Err() != nil:
			return fmt.Errorf("transaction %s committed, but the client is %w", id, ErrClosed)
		case ctx.Err() != nil:
			return fmt.Errorf("transaction %s committed, but is not yet applied everywhere: %w", id, ctx.Err())
		}
		c.ask([]txn.ID{txn.ID(id)})
		wait.Sleep(ctx, pause)
	}
}

// inquire watches a transaction until stop is called, and asks the cluster about it.
func (c *Client) inquire(id txn.ID, w *watcher) (stop func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watch(id, w)
	if c.vetLocked(w.state) {
		c.ask([]txn.ID{id})
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unwatch(w)
	}
}

// await returns the outcome that w is waiting for, or why there is none.
func (c *Client) await(ctx context.Context, w *watcher) error {
	now, _ := c.sender.Now()
	giveUp := time.Now().Add(min(max(w.state.id.Deadline()-now, 0), txn.MaxAhead) + lateGrace)
	var why error
	for {
		c.mu.Lock()
		w.giveUp = giveUp
		why = cmp.Or(w.state.origin.lost, why)
		over := why != nil || !w.waiting()
		if over {
			why = w.outcome(why)
		}
		c.mu.Unlock()
		if over {
			return why
		}
		select {
		case <-w.wake:
			if time.Now().After(giveUp) {
				why = cmp.Or(c.sender.Err(), errors.New("the cluster has not answered"))
			}
		case <-ctx.Done():
			why = ctx.Err()
		case <-c.ctx.Done():
			why = fmt.Errorf("the client is %w", ErrClosed)
		}
	}
}

// outcome is given why the wait ended early, if it did.
func (w *watcher) outcome(why error) error {
	s := w.state
	switch s.answer.Verdict {
	case txn.Committed:
		return nil
	case txn.Aborted:
		if w.tx != nil {
			return w.tx.aborted()
		}
		return &AbortError{ID: ID(s.id), Reason: Reason(s.answer.Reason)}
	case txn.Forgotten:
		why = ErrForgotten
		if w.tx == nil {
			return fmt.Errorf("%w: %s", ErrForgotten, s.id)
		}
	case txn.InDoubt:
		why = errors.New("the cluster was recovered from a disaster, and an operator must settle it")
	default:
	}
	return &UnknownError{ID(s.id), why}
}
