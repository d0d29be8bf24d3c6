package participantlib

import (
	"errors"
	"fmt"
	"slices"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// lastCall is what a handle knows of the call with the hint Last.
type lastCall struct {
	sent   bool // the token has been made, so the initiator presumes no outcome
	closed bool // the callee has closed the list: this guest, or as a receipt has said

	// Only if sent.
	given       []txn.Branch // the list that the token carries
	abortAsked  bool
	workRefused bool // after the token
}

// closeForInitiator does, in the callee of a last call, what Commit would do.
func (tx *Tx) closeForInitiator() {
	c := tx.client
	c.mu.Lock()
	defer c.mu.Unlock()
	all := slices.Concat(tx.inherited, tx.entries)
	list := make([]txn.Branch, len(all))
	for i, e := range all {
		if list[i] = e.Branch; txn.Find(list[:i], e.Nonce) >= 0 {
			return // a member would refuse it
		}
	}
	if tx.aborted() != nil || tx.initiator == 0 || len(list) > MaxBranches || c.ctx.Err() != nil || !c.mayPrepareEarly() {
		return
	}
	if slices.ContainsFunc(tx.own, func(b *Branch) bool { return !b.trustsHints() }) {
		return
	}
	// A vote from here can stand for the request, unless another process must be asked.
	unasked := func(e entry) bool { return e.Process != c.process && !e.early }
	request := &txn.Command{Op: txn.OpCommit, Txn: tx.id, Branches: list, Initiator: txn.Process(tx.initiator)}
	if (slices.ContainsFunc(all, unasked) || !tx.state.willVoteWith(list)) && !c.offer(request) {
		return
	}
	tx.last.closed, tx.state.closedFor = true, request.Initiator
	c.prepare(tx.id, list, false)
}

// checkHint says why a token cannot have a hint.
func (tx *Tx) checkHint(h Hint) error {
	switch {
	case h > Last:
		return fmt.Errorf("unknown hint %d", h)
	case h == Last && tx.guest:
		return errors.New("only the initiator can give the hint Last: a guest does not know what follows its call")
	case h == Last && tx.calling():
		return errors.New("the hint Last was given while another call has no receipt")
	}
	return nil
}

// noteClosed takes the receipt of a callee that has closed the list. That may die before
// the cluster has the list, and nobody would then miss its vote before the deadline.
func (tx *Tx) noteClosed(entries []entry) {
	list := slices.Clone(tx.last.given)
	for _, e := range entries {
		if txn.Find(list, e.Nonce) >= 0 || len(list) == MaxBranches {
			return // no callee has closed such a list
		}
		list = append(list, e.Branch)
	}
	if !tx.last.closed && !tx.last.abortAsked {
		tx.state.reminder = &txn.Command{Op: txn.OpCommit, Txn: tx.id, Branches: list}
	}
	tx.last.closed = true
}

// refuseAfterLast is for work that comes too late.
func (tx *Tx) refuseAfterLast() {
	tx.last.workRefused = true
	_ = tx.fail(ReasonRefused, errAfterLast)
}

// checkLastCall returns nil if a commit is of exactly the work that the handle knows of.
func (tx *Tx) checkLastCall() error {
	if !tx.last.sent { // fixed, now that the handle is closed
		return nil
	}
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	answer := tx.state.answer
	void := func(e entry) bool { return !e.tally && !answer.Covers(e.Nonce) }
	switch {
	case tx.last.workRefused:
		return &UnknownError{tx.ID(), fmt.Errorf("it has committed without its later work: %w", errAfterLast)}
	case answer.Verdict == txn.Committed && slices.ContainsFunc(tx.entries, void):
		return &UnknownError{tx.ID(), errors.New("another try of the last call has committed it, so this reply is void")}
	}
	return nil
}

// failAfterLast is fail, for an initiator whose callee may have closed the list. It
// returns the outcome as far as that is known.
func (tx *Tx) failAfterLast(reason Reason, cause error) error {
	if !tx.last.abortAsked {
		tx.last.abortAsked = true
		if tx.cause == nil {
			tx.cause = cause
		}
		tx.requestAbort(reason, tx.list)
		for _, b := range tx.own {
			b.act(b.machine.Fail(), reason, cause)
		}
	}
	if err := tx.aborted(); err != nil || tx.state.answer.Verdict == txn.Committed {
		return err
	}
	why := fmt.Errorf("an abort (%s) was requested after the last call", reason)
	return &UnknownError{tx.ID(), errors.Join(why, cause)}
}
