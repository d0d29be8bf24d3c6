package participantlib

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	textPrefix = "oc1."
	maxText    = 8 << 10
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
// transaction. Make one for each call. Unless a receipt for every token is added,
// the transaction aborts: the callee may have done work that would be left out.
func (tx *Tx) Token() (string, error) {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if err := tx.usable(); err != nil {
		return "", err
	}
	if tx.calls == nil {
		tx.calls = map[uint64]bool{}
	}
	call := rand.Uint64()
	tx.calls[call] = false
	return encodeText(&wire.Token{Txn: tx.id[:], Started: int64(tx.started), Call: call}), nil
}

// Join returns a guest's handle on the transaction of a token. End it with
// [Tx.Receipt]. The branches that it opens stay until the transaction is decided.
//
// If it is too late to join, the handle refuses all work, [Tx.Err] says why, and
// the receipt tells the initiator, which may then retry.
func (c *Client) Join(ctx context.Context, token string) (*Tx, error) {
	t := new(wire.Token)
	if err := errors.Join(ctx.Err(), decodeText("token", token, t)); err != nil {
		return nil, err
	}
	id, err := txn.DecodeID(t.Txn)
	if err != nil {
		return nil, fmt.Errorf("the token is malformed: %w", err)
	}
	if id.Cluster() != c.cluster {
		return nil, fmt.Errorf("the token is from cluster %016x, and this is cluster %016x", id.Cluster(), c.cluster)
	}
	tx := c.newTx(id, time.Duration(t.Started))
	tx.guest, tx.call = true, t.Call
	now, stamp := c.sender.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if reason, aborted := c.aborted[id]; aborted {
		tx.failure = &AbortError{ID: ID(id), Reason: reason}
	} else if now >= id.Deadline() {
		tx.failure = &AbortError{ID: ID(id), Reason: ReasonDeadline}
	} else if limit := 4 * cap(c.slots); len(c.txns) >= limit {
		tx.failure = &AbortError{ID(id), ReasonOverloaded, fmt.Errorf("the client has its limit of %d joined transactions in flight", limit)}
	}
	if tx.failure != nil {
		tx.state = &state{id: id} // unlisted: the handle will open no branch
	} else if err := c.admit(tx, stamp); err != nil {
		return nil, err
	}
	return tx, nil
}

// Receipt ends a guest's work, and returns text, safe in a header, for the
// caller's [Tx.AddReceipt]. It covers the guest's branches and those of its own
// calls, or else carries the failure. On the initiator's handle it returns "".
//
// Work at a store after this is refused, and requests an abort.
func (tx *Tx) Receipt() string {
	if !tx.guest {
		return ""
	}
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if tx.phase == open {
		tx.closeList(context.Background())
		tx.client.unwatch(&tx.watcher)
	}
	r := &wire.Receipt{Txn: tx.id[:], Call: tx.call, Branches: txn.EncodeBranches(tx.list)}
	if abort, ok := errors.AsType[*AbortError](tx.aborted()); ok {
		r.Failure = txn.Reason(abort.Reason)
	}
	return encodeText(r)
}

// AddReceipt makes a callee's branches part of the transaction. If the callee
// failed, the transaction aborts, and the error says why.
func (tx *Tx) AddReceipt(receipt string) error {
	r := new(wire.Receipt)
	if err := decodeText("receipt", receipt, r); err != nil {
		return err
	}
	branches, err := txn.DecodeBranches(r.Branches)
	if err != nil {
		return fmt.Errorf("the receipt is malformed: %w", err)
	}
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if _, issued := tx.calls[r.Call]; !issued || string(r.Txn) != string(tx.id[:]) {
		return errors.New("the receipt does not answer a token of this transaction handle")
	}
	if err := tx.usable(); err != nil {
		if abort, ok := errors.AsType[*AbortError](err); ok && len(branches) > 0 {
			// The cluster has not heard of these, so nobody else will free them soon.
			tx.client.offer(&txn.Command{Op: txn.OpAbort, Txn: tx.id, Reason: txn.Reason(abort.Reason), Branches: branches})
		}
		return err
	}
	tx.calls[r.Call] = true
	for _, b := range branches {
		if txn.Find(tx.list, b.Nonce) < 0 {
			if err := tx.enlist(b); err != nil {
				return err
			}
		}
	}
	if r.Failure != 0 {
		return tx.fail(Reason(txn.Asked(r.Failure)), nil)
	}
	return nil
}

func (tx *Tx) enlist(b txn.Branch) error {
	if len(tx.list) == MaxBranches {
		return tx.fail(ReasonRefused, fmt.Errorf("the limit is %d branches in a transaction", MaxBranches))
	}
	tx.list = append(tx.list, b)
	return nil
}
