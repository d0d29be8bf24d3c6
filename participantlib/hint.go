package participantlib

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// Hint tells a callee what will follow its call, so that it can prepare without
// waiting to be asked. Locks are then held for less time. A hint that is true changes
// only the timing, and one that is false makes the later work fail with [ErrAfterHint].
type Hint uint8

const (
	// NoHint promises nothing.
	NoHint = Hint(wire.Hint_HINT_NONE)
	// DoneHere says that, if this call succeeds, the transaction has no more work for
	// the participants that the callee joins.
	DoneHere = Hint(wire.Hint_HINT_DONE_HERE)
	// Last says that the transaction has no more work at all, and is to commit if this
	// call succeeds. Only the initiator can say so, and no other call may be under way.
	//
	// From then on the transaction can commit whatever the initiator does. Rollback,
	// Decline, an error or a lost reply only request an abort. [Client.Run] returns nil
	// if the transaction has committed all the same, so nothing that can fail, and
	// matters, should come after this call. See also [Tx.Commit].
	Last = Hint(wire.Hint_HINT_LAST)
)

// ErrAfterHint refuses work that a [Hint] or [Branch.Done] had ruled out.
var ErrAfterHint = errors.New("work came after a hint had ruled it out")

var errAfterLast = fmt.Errorf("%w: a call had the hint Last", ErrAfterHint)

// afterDoneError refuses work at a participant.
type afterDoneError struct{ participant string }

func (e afterDoneError) Error() string {
	return fmt.Sprintf("%v: participant %s had the hint DoneHere", ErrAfterHint, e.participant)
}

func (e afterDoneError) Unwrap() error { return ErrAfterHint }

// earlyVersion is the version of the protocol from which a callee can act on a hint.
const earlyVersion = 2

// SuccessReceipt is [Tx.Receipt] for a call that has succeeded. Only this acts on the
// token's hint: it starts to prepare, and does not wait for that. After any other
// reply, such as "not found" or "insufficient funds", the caller decides.
func (tx *Tx) SuccessReceipt() string {
	if !tx.guest {
		return ""
	}
	borrowed := tx.mayHaveBorrowed() // before the stores are busy preparing
	switch tx.endVisit(true) {
	case DoneHere:
		for _, b := range tx.own { // fixed, now that the handle is closed
			b.finishWork()
		}
	case Last:
		tx.closeForInitiator()
	case NoHint:
	}
	return tx.receipt(borrowed)
}

// endVisit closes a guest's handle, and returns the hint to act on.
func (tx *Tx) endVisit(success bool) Hint {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if tx.phase != open {
		return NoHint
	}
	tx.closeList(context.Background())
	tx.client.unwatch(&tx.watcher)
	if !success || tx.aborted() != nil {
		return NoHint
	}
	return tx.hint
}

// mayPrepareEarly is false with the cluster out of reach, since a prepared branch
// would keep its locks until that is back.
func (c *Client) mayPrepareEarly() bool {
	return c.sender.Version() >= earlyVersion && c.sender.Ready(ended) == nil
}

func (b *Branch) trustsHints() bool {
	return b.participant.trust.Holds(time.Since(b.participant.registered))
}

func (b *Branch) preparedOnHint() bool { return b.machine.Early || b.tx.state.closedFor != 0 }

// learnFrom tells the participant how a branch that has voted has fared.
func (b *Branch) learnFrom(outcome txn.Answer) {
	switch p := b.participant; {
	case !b.preparedOnHint():
		if outcome.Verdict == txn.Committed {
			p.trust.PlainCommitted()
		}
	case outcome.Verdict == txn.Committed:
		p.trust.Committed()
	case outcome.Reason == txn.Conflict:
		p.trust.Conflicted(time.Since(p.registered))
	}
}

// Done says that the transaction has no more work at this branch, which the initiator's
// own process holds. The branch may then prepare while the work goes on elsewhere. It
// does not wait. In a guest it does nothing, since only the caller knows: see [DoneHere].
func (b *Branch) Done() {
	b.tx.client.mu.Lock()
	tx := b.user()
	own := !tx.guest && tx.usable() == nil
	b.tx.client.mu.Unlock()
	if own {
		b.finishWork()
	}
}

// finishWork closes the branch to work, and has it vote early if its store agrees.
func (b *Branch) finishWork() {
	voter := b.markDone()
	if voter == nil || !voter.VoteEarly() {
		return
	}
	c := b.tx.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if actions := b.machine.PrepareEarly(); actions != 0 {
		b.noteInEntries(func(e *entry) { e.early = true })
		b.act(actions, 0, nil)
	}
}

// markDone returns the branch's work, if it is worth asking to vote early.
func (b *Branch) markDone() EarlyVoter {
	c := b.tx.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if b.done {
		return nil
	}
	b.done = true
	b.noteInEntries(func(e *entry) { e.done = true })
	// Only the list shows whether a second branch is meant to commit too: one of another try
	// in this process, or any if a caller of the first version has dropped the notes.
	second := func(other *Branch) bool { return other != b && other.participant == b.participant }
	if b.tx.initiator == 0 || slices.ContainsFunc(b.tx.state.branches, second) {
		return nil
	}
	if voter, ok := b.work.(EarlyVoter); ok && b.machine.MayPrepareEarly() && b.trustsHints() && c.mayPrepareEarly() {
		return voter
	}
	return nil
}

// noteInEntries changes the entries that the branch's handles have for it.
func (b *Branch) noteInEntries(change func(*entry)) {
	p := b.participant
	for _, tx := range b.users {
		for i := range tx.entries {
			if e := &tx.entries[i]; e.Nonce == b.id.Nonce ||
				e.tally && e.Participant == p.name && e.Process == p.client.process {
				change(e)
			}
		}
	}
}

// doneAt reports whether the transaction has said that it has no more work for p.
// Another try of this very call does not count.
func (tx *Tx) doneAt(p *participant) bool {
	doneEntry := func(e entry) bool { return e.done && e.Participant == p.name }
	return slices.ContainsFunc(tx.inherited, doneEntry) || slices.ContainsFunc(tx.entries, doneEntry) ||
		slices.ContainsFunc(tx.state.branches, func(b *Branch) bool {
			return b.done && b.participant == p && !slices.ContainsFunc(b.users, tx.apartFrom)
		})
}
