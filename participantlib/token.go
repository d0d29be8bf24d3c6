package participantlib

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	textPrefix = "oc1."
	maxText    = 8 << 10
	// maxDepth bounds calls within calls, so that a token with a full list fits maxText.
	maxDepth = 64
)

func encodeText(m wire.Message) string {
	return textPrefix + base64.RawURLEncoding.EncodeToString(wire.Append(nil, m))
}

// decodeText keeps the text out of its errors: a token lets its holder join.
func decodeText(what, text string, m wire.Message) error {
	if len(text) > maxText {
		return fmt.Errorf("the %s has %d bytes: the limit is %d", what, len(text), maxText)
	}
	body, ok := strings.CutPrefix(strings.TrimSpace(text), textPrefix)
	if !ok {
		return fmt.Errorf("the %s is missing, malformed or from a newer version: it must start with %q", what, textPrefix)
	}
	raw, err := base64.RawURLEncoding.DecodeString(body)
	if err == nil {
		err = m.UnmarshalVTUnsafe(raw)
	}
	if err != nil {
		return fmt.Errorf("the %s is malformed: %w", what, err)
	}
	return nil
}

// Token returns text, safe in a header, with which another process can join the
// transaction. Make one for each call, just before it is sent: it tells the callee
// which branches there are by now. Unless a receipt for every token is added, the
// transaction aborts: the callee may have done work that would be left out.
func (tx *Tx) Token() (string, error) { return tx.TokenWith(NoHint) }

// TokenWith is [Tx.Token] with a hint. One that cannot be true aborts the transaction.
func (tx *Tx) TokenWith(h Hint) (string, error) {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if err := tx.usable(); err != nil {
		if errors.Is(err, errAfterLast) {
			tx.refuseAfterLast()
		}
		return "", err
	} else if err := tx.checkHint(h); err != nil {
		return "", tx.fail(ReasonRefused, err)
	}
	if len(tx.path) >= maxDepth {
		return "", tx.fail(ReasonRefused, fmt.Errorf("the limit is %d calls within each other", maxDepth))
	}
	if tx.calls == nil {
		tx.calls = map[uint64]bool{}
	}
	t := &wire.Token{Txn: tx.id[:], Started: int64(tx.started), Call: rand.Uint64(), Initiator: tx.initiator}
	t.Hint, tx.calls[t.Call] = wire.Hint(h), false
	if h == Last {
		tx.last = lastCall{sent: true, given: slices.Clone(tx.list)}
		if rig := tx.client.rig; rig != nil && rig.Forcing() {
			t.Hint = wire.Hint_HINT_NONE // or the callee would commit before the fault
		}
	}
	known := slices.Clone(tx.inherited)
	for _, e := range tx.entries {
		if len(known) < MaxBranches && !slices.ContainsFunc(known, func(k entry) bool { return k.Nonce == e.Nonce }) {
			known = append(known, e)
		}
	}
	t.Branches, t.Notes = encodeEntries(known)
	for _, visit := range tx.path {
		t.Path = append(t.Path, visit.Call, visit.Try)
	}
	return encodeText(t), nil
}

// calling reports whether a token of the handle awaits its receipt.
func (tx *Tx) calling() bool {
	for _, answered := range tx.calls {
		if !answered {
			return true
		}
	}
	return false
}

// Receipt ends a guest's work, and returns text, safe in a header, for the
// caller's [Tx.AddReceipt]. It covers the guest's branches and those of its own
// calls, or else carries the failure. On the initiator's handle it returns "".
//
// Work at a store after this is refused, and requests an abort, unless another
// handle is using the branch: the store cannot tell whose work it is.
func (tx *Tx) Receipt() string {
	if !tx.guest {
		return ""
	}
	borrowed := tx.mayHaveBorrowed()
	tx.endVisit(false)
	return tx.receipt(borrowed)
}

func (tx *Tx) receipt(borrowed bool) string {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	// The reply to a call that was turned away says nothing about the data, whatever
	// the caller makes of it. So the receipt does not vouch for it.
	turnedAway := tx.failure != nil && tx.phase != rolledBack && len(tx.entries) == 0
	r := &wire.Receipt{Txn: tx.id[:], Call: tx.path[len(tx.path)-1].Call, BorrowedNothing: !borrowed && !turnedAway}
	r.Branches, r.Notes = encodeEntries(tx.entries)
	if abort, ok := errors.AsType[*AbortError](tx.aborted()); ok {
		split, _ := errors.AsType[splitError](abort.Cause)
		afterDone, _ := errors.AsType[afterDoneError](abort.Cause)
		r.Failure, r.Split, r.AfterDone = txn.Reason(abort.Reason), split.participant, afterDone.participant
	}
	r.Closed = tx.last.closed
	return encodeText(r)
}

// AddReceipt makes a callee's branches part of the transaction. If the callee
// failed, the transaction aborts, and the error says why.
func (tx *Tx) AddReceipt(receipt string) error {
	r := new(wire.Receipt)
	if err := decodeText("receipt", receipt, r); err != nil {
		return err
	}
	entries, err := decodeEntries(r.Branches, r.Notes)
	var cause error
	if err == nil && r.Split != "" {
		cause, err = splitError{r.Split}, names.Check(r.Split)
	} else if err == nil && r.AfterDone != "" {
		cause, err = afterDoneError{r.AfterDone}, names.Check(r.AfterDone)
	}
	if err != nil {
		return fmt.Errorf("the receipt is malformed: %w", err)
	}
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if _, issued := tx.calls[r.Call]; !issued || string(r.Txn) != string(tx.id[:]) {
		return errors.New("the receipt does not answer a token of this transaction handle")
	}
	tx.calls[r.Call] = true
	tx.calleeBorrowed = tx.calleeBorrowed || !r.BorrowedNothing && (len(entries) > 0 || r.Failure != 0)
	if f := tx.failure; f != nil && f.Cause == nil && cause != nil { // the cluster's notice came first
		tx.failure = &AbortError{ID: f.ID, Reason: f.Reason, Cause: cause}
	}
	if tx.last.sent && tx.phase == open { // the outcome may have come before the reply
		if tx.cause, err = cmp.Or(tx.cause, cause), tx.aborted(); r.Closed {
			tx.noteClosed(entries)
		}
	} else {
		err = tx.usable()
	}
	for _, e := range entries {
		if err == nil {
			err = tx.enlist(e)
		}
	}
	if abort, ok := errors.AsType[*AbortError](err); ok && len(entries) > 0 {
		// The cluster has not heard of these, so nobody else will free them soon.
		list := make([]txn.Branch, len(entries))
		for i, e := range entries {
			list[i] = e.Branch
		}
		tx.client.offer(&txn.Command{Op: txn.OpAbort, Txn: tx.id, Reason: txn.Reason(abort.Reason), Branches: list})
	}
	if err == nil && r.Failure != 0 {
		return tx.fail(Reason(txn.Asked(r.Failure)), cause)
	}
	return err
}
