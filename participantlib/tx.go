package participantlib

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/branch"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/txn"
)

type phase uint8

const (
	open      phase = iota
	submitted       // the list is closed: Commit, Decline or Receipt was called
	rolledBack
)

// Tx is a handle on a transaction: the initiator's, from [Client.Begin], or a
// guest's, from [Client.Join]. It is safe for concurrent use, but all work must
// have returned before Commit or Receipt.
type Tx struct {
	client  *Client
	id      txn.ID
	started time.Duration // cluster time of the first attempt
	began   time.Time
	guest   bool
	call    uint64 // a guest's: the token that it answers

	// Guarded by client.mu.
	watcher
	phase    phase
	own      []*Branch       // joined through this handle
	list     []txn.Branch    // those, and the ones in receipts
	calls    map[uint64]bool // tokens made; true once a receipt has come
	failure  *AbortError     // set only if the handle's work can never commit
	cause    error           // why a branch here asked for an abort
	observed bool
}

// Begin starts a transaction, which must end in Commit, Decline or Rollback. It
// waits while the client has its limit of transactions in flight. Most callers
// want [Client.Run]: a retry through Begin loses its age, so it can starve, and
// must at least back off by a random time.
func (c *Client) Begin(ctx context.Context) (*Tx, error) { return c.begin(ctx, 0) }

func (c *Client) begin(ctx context.Context, started time.Duration) (*Tx, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	select {
	case c.slots <- struct{}{}:
	default:
		select {
		case c.slots <- struct{}{}:
		case <-ctx.Done():
			return nil, fmt.Errorf("the client has its limit of %d transactions in flight: %w", cap(c.slots), ctx.Err())
		case <-c.ctx.Done():
			return nil, fmt.Errorf("the client is %w", ErrClosed)
		}
	}
	now, stamp := c.sender.Now()
	tx := c.newTx(txn.NewID(c.cluster, now+c.config.Timeout), started)
	c.mu.Lock()
	defer c.mu.Unlock()
	if started == 0 { // the estimate steps back at a failover, but ages must keep their order
		c.lastStarted = max(now, c.lastStarted+1)
		tx.started = c.lastStarted
	}
	if err := c.admit(tx, stamp); err != nil {
		<-c.slots
		return nil, err
	}
	tx.state.slot = true
	return tx, nil
}

func (c *Client) newTx(id txn.ID, started time.Duration) *Tx {
	tx := &Tx{client: c, id: id, started: started, began: time.Now()}
	tx.watcher = watcher{tx: tx, wake: transport.NewSignal(), local: true}
	return tx
}

// admit refuses a deadline for which the cluster would keep no record.
func (c *Client) admit(tx *Tx, stamp time.Duration) error {
	if c.ctx.Err() != nil {
		return fmt.Errorf("the client is %w", ErrClosed)
	}
	if ahead := tx.id.Deadline() - stamp; ahead > txn.MaxAhead {
		return fmt.Errorf("the deadline is %v past the cluster's last known time, and the timeout limit is %v: the cluster may be out of reach",
			ahead.Round(time.Second), MaxTimeout)
	}
	c.watch(tx.id, &tx.watcher)
	return nil
}

// ID returns the transaction's ID.
func (tx *Tx) ID() ID { return ID(tx.id) }

// Err returns an [*AbortError] once this process knows that the work is in vain.
func (tx *Tx) Err() error {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	return tx.aborted()
}

func (tx *Tx) aborted() error {
	if tx.failure != nil {
		return tx.failure
	}
	if a := tx.state.answer; a.Verdict == txn.Aborted {
		return &AbortError{ID: tx.ID(), Reason: Reason(a.Reason), Cause: tx.cause}
	}
	return nil
}

// usable says why the handle takes no more work.
func (tx *Tx) usable() error {
	if err := tx.aborted(); err != nil {
		return err
	}
	if tx.phase != open || tx.state.answer.Verdict != txn.Pending {
		return tx.closedError()
	}
	return nil
}

// admitWork is usable, for work at a store. If a guest tries that after its
// receipt, the initiator may never hear of the refusal, and would commit the rest.
func (tx *Tx) admitWork() error {
	err := tx.usable()
	if tx.guest && tx.phase == submitted && tx.failure == nil && tx.state.answer.Verdict == txn.Pending {
		if slices.ContainsFunc(tx.own, func(b *Branch) bool { return b.machine.State == branch.Working }) {
			_ = tx.fail(ReasonRefused, errors.New("work was tried after the receipt"))
		} else {
			tx.requestAbort(ReasonRefused, tx.list)
		}
	}
	return err
}

func (tx *Tx) closedError() error {
	return fmt.Errorf("transaction %s is %w to new work", tx.id, ErrClosed)
}

// fail aborts through a handle that is open. That needs no answer from the
// cluster: the initiator will not close the list, and a guest's receipt will carry
// the failure. The request only frees others' locks sooner.
func (tx *Tx) fail(reason Reason, cause error) *AbortError {
	if tx.failure == nil {
		tx.failure = &AbortError{ID: tx.ID(), Reason: reason, Cause: cause}
		tx.requestAbort(reason, tx.list)
	}
	for _, b := range tx.own {
		b.act(b.machine.Fail(), tx.failure.Reason, tx.failure.Cause)
	}
	return tx.failure
}

func (tx *Tx) requestAbort(reason Reason, list []txn.Branch) {
	c := tx.client
	if tx.guest || tx.calls != nil {
		if _, known := c.aborted[tx.id]; !known {
			c.aborted[tx.id] = reason
		}
	}
	if !tx.state.answer.Final() {
		c.offer(&txn.Command{Op: txn.OpAbort, Txn: tx.id, Reason: txn.Reason(reason), Branches: list})
	}
}

// Rollback aborts the transaction, without waiting for the stores. It does
// nothing after Commit, Decline or Receipt, so it can be deferred.
func (tx *Tx) Rollback() {
	tx.client.mu.Lock()
	if tx.phase != open {
		tx.client.mu.Unlock()
		return
	}
	err := tx.fail(ReasonRequested, nil)
	tx.phase = rolledBack
	tx.finish(err, time.Now())
}
