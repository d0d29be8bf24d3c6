package participantlib

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/history"
	"github.com/optcommit/optcommit/internal/core/txn"
)

type phase uint8

const (
	open      phase = iota
	submitted       // the list is closed: Commit, Decline or Receipt was called
	rolledBack
)

// Tx is a handle on a transaction: the initiator's, from [Client.Begin], or a
// guest's, from [Client.JoinWith]. It is safe for concurrent use, but all work must
// have returned before Commit or Receipt.
type Tx struct {
	client    *Client
	id        txn.ID
	started   time.Duration // its age: the cluster time of the first attempt
	began     time.Time
	guest     bool
	initiator uint64      // its process; 0 if a caller of the first version left that out, and the path with it
	path      branch.Path // a guest's ends with its own visit
	hint      Hint        // a guest's, from its token
	inherited []entry     // what the callers had listed when the token was made
	sharing   sharing     // of the entries that the handle makes itself
	peer      uint64      // the same
	tracing   *tracing

	// Guarded by client.mu.
	watcher
	phase          phase
	own            []*Branch       // joined through this handle; at most one for each participant
	entries        []entry         // for those, and from receipts; fixed once the handle is not open
	list           []txn.Branch    // list[i] is entries[i].Branch
	summed         map[uint64]bool // the tallies that are in entries, as they were before they were added up
	calls          map[uint64]bool // tokens made; true once a receipt has come
	calleeBorrowed bool            // a receipt did not rule out a lent read
	turns          turns           // if it has any, other calls wait while it is open
	waited         bool            // for its turn
	apart          bool            // it shares no branch and waits for no turn; never set once it has one
	last           lastCall
	failure        *AbortError // set only if the handle's work can never commit
	cause          error       // why a branch here asked for an abort
	observed       bool        // Config.Observe and the tracer have been told
}

// TxOptions adjust one transaction. The zero value is ready to use.
type TxOptions struct {
	// Timeout replaces [Config.Timeout]. In [Client.RunWith] it holds for each attempt.
	Timeout time.Duration
}

// Begin starts a transaction, which must end in Commit, Decline or Rollback. It
// waits while the client has its limit of transactions in flight. Most callers
// want [Client.Run]: a retry through Begin loses its age, so it can starve, and
// must at least back off by a random time.
func (c *Client) Begin(ctx context.Context) (*Tx, error) { return c.BeginWith(ctx, TxOptions{}) }

// BeginWith is [Client.Begin] with options.
func (c *Client) BeginWith(ctx context.Context, o TxOptions) (*Tx, error) {
	tx, err := c.begin(ctx, o, 0)
	if err == nil {
		tx.traceAttempt(ctx, 1)
	}
	return tx, err
}

// begin is given the age of the last attempt, or 0.
func (c *Client) begin(ctx context.Context, o TxOptions, started time.Duration) (*Tx, error) {
	timeout := cmp.Or(o.Timeout, c.config.Timeout)
	if err := cmp.Or(ctx.Err(), checkTimeout(timeout)); err != nil {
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
	id := txn.NewID(c.cluster, now+timeout).WithOrigin(history.Position(c.sender.Position()))
	c.mu.Lock()
	defer c.mu.Unlock()
	tx := c.newTx(id, c.age(now, started))
	tx.initiator = uint64(c.process)
	if err := c.admit(tx, stamp); err != nil {
		<-c.slots
		return nil, err
	}
	tx.state.slot = true
	return tx, nil
}

// maxAgeLead is how far an age may lie ahead of the estimate of cluster time. It
// covers the step back at a failover.
const maxAgeLead = 2 * time.Second

// age returns the age for an attempt, given that of the last one or 0. The estimate
// jitters, and ages keep their order through that. But it also runs on through an
// outage, and then steps back. An age from before that step is dropped: it would lose
// every conflict until cluster time had caught up.
func (c *Client) age(now, last time.Duration) time.Duration {
	if last != 0 && last <= now+maxAgeLead {
		return last
	}
	if c.lastStarted++; c.lastStarted < now || c.lastStarted > now+maxAgeLead {
		c.lastStarted = now
	}
	return c.lastStarted
}

func (c *Client) newTx(id txn.ID, started time.Duration) *Tx {
	tx := &Tx{client: c, id: id, started: started, began: time.Now()}
	tx.watcher = watcher{tx: tx, wake: wait.NewSignal(), local: true}
	return tx
}

// admit refuses a deadline for which the cluster would keep no record.
func (c *Client) admit(tx *Tx, stamp time.Duration) error {
	if c.ctx.Err() != nil {
		return fmt.Errorf("the client is %w", ErrClosed)
	} else if err := c.sender.Err(); err != nil {
		return err
	}
	if ahead := tx.id.Deadline() - stamp; ahead > txn.MaxAhead {
		return fmt.Errorf("the deadline is %v past the cluster's last known time, and the timeout limit is %v: "+
			"the cluster may be out of reach", ahead.Round(time.Second), MaxTimeout)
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
	if tx.phase == open && tx.last.sent {
		return fmt.Errorf("%w: %w", tx.closedError(), errAfterLast)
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
	if tx.phase == open && tx.last.sent {
		tx.refuseAfterLast()
	} else if tx.guest && tx.phase == submitted && tx.failure == nil && tx.state.answer.Verdict == txn.Pending {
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
func (tx *Tx) fail(reason Reason, cause error) error {
	if tx.last.sent {
		return tx.failAfterLast(reason, cause)
	}
	if tx.failure == nil {
		tx.failure = &AbortError{ID: tx.ID(), Reason: reason, Cause: cause}
		tx.requestAbort(reason, tx.list)
		tx.state.endTurn()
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
			c.wakeSweepLocked()
		}
	}
	s := tx.state
	if s.reminder = nil; !s.answer.Final() {
		abort := &txn.Command{Op: txn.OpAbort, Txn: tx.id, Reason: txn.Reason(reason), Branches: list, Initiator: s.closedFor}
		if !c.offer(abort) {
			s.reminder = abort
		}
	}
}

// Rollback aborts the transaction, without waiting for the stores. It does
// nothing after Commit, Decline or Receipt, so it can be deferred. After a call with
// the hint [Last] it only requests an abort, and [Client.Outcome] tells the result.
func (tx *Tx) Rollback() {
	if wasOpen, outcome := tx.rollBack(); wasOpen {
		tx.finish(outcome, time.Now())
	}
}

func (tx *Tx) rollBack() (wasOpen bool, outcome error) {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if tx.phase != open {
		return false, nil
	}
	outcome = tx.fail(ReasonRequested, nil)
	tx.phase = rolledBack
	return true, outcome
}
