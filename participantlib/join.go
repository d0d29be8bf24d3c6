package participantlib

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// JoinOptions adjust [Client.JoinWith]. The zero value is ready to use.
type JoinOptions struct {
	// Self is the name by which the service's other processes know this one, such as
	// its address. With it, their [Client.Holder] can find a branch that is here.
	Self string
	// Independent declares that this call and the transaction's other calls use
	// different data, so that it may have a branch of its own in another process.
	Independent bool
}

// JoinWith returns a guest's handle on the transaction of a token. End it with
// [Tx.Receipt]. The branches that it opens stay until the transaction is decided.
//
// The call sees what the transaction has written so far, or the transaction aborts.
// In one process, calls share a participant's branch. If the participant has a branch
// in another process, joining its store fails with [ErrBranchElsewhere]. If two calls
// open one each at the same time, the caller's [Tx.AddReceipt] fails in that way.
//
// If it is too late to join, the handle refuses all work, [Tx.Err] says why, and
// the receipt tells the initiator, which may then retry.
func (c *Client) JoinWith(ctx context.Context, token string, o JoinOptions) (*Tx, error) {
	if o.Independent {
		return c.join(ctx, token, independent, peerDigest(o.Self))
	}
	return c.join(ctx, token, required, peerDigest(o.Self))
}

// Join is [Client.JoinWith], but where a participant has a branch in another process,
// it only logs a warning, and opens a second one.
//
// Deprecated: The second branch does not see the writes of the first, so an update
// can be lost. Use [Client.JoinWith].
func (c *Client) Join(ctx context.Context, token string) (*Tx, error) {
	return c.join(ctx, token, unchecked, 0)
}

func (c *Client) join(ctx context.Context, token string, s sharing, peer uint64) (*Tx, error) {
	tx, err := c.guestOf(token)
	if err := errors.Join(ctx.Err(), err); err != nil {
		return nil, err
	}
	tx.sharing, tx.peer = s, peer
	if c.config.Tracer != nil {
		tx.tracing = &tracing{ctx: ctx}
	}
	now, stamp := c.sender.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if reason, aborted := c.aborted[tx.id]; aborted {
		tx.failure = &AbortError{ID: tx.ID(), Reason: reason}
	} else if now >= tx.id.Deadline() {
		tx.failure = &AbortError{ID: tx.ID(), Reason: ReasonDeadline}
	} else if limit := 4 * cap(c.slots); len(c.txns) >= limit && c.txns[tx.id] == nil {
		cause := fmt.Errorf("the client has its limit of %d joined transactions in flight", limit)
		tx.failure = &AbortError{ID: tx.ID(), Reason: ReasonOverloaded, Cause: cause}
	}
	if tx.failure != nil {
		tx.state = &state{id: tx.id} // unlisted: the handle will open no branch
	} else if err := c.admit(tx, stamp); err != nil {
		return nil, err
	} else if tx.initiator != 0 && tx.initiator != uint64(c.process) {
		tx.state.initiator = tx.initiator
	}
	return tx, nil
}

// guestOf returns a handle for a token. The client does not know of it yet.
func (c *Client) guestOf(token string) (*Tx, error) {
	t := new(wire.Token)
	if err := decodeText("token", token, t); err != nil {
		return nil, err
	}
	id, idErr := txn.DecodeID(t.Txn)
	inherited, err := decodeEntries(t.Branches, t.Notes)
	if len(t.Path)%2 != 0 {
		err = errors.New("its path is cut short")
	}
	if err := errors.Join(idErr, err); err != nil {
		return nil, fmt.Errorf("the token is malformed: %w", err)
	}
	if id.Cluster() != c.cluster {
		return nil, fmt.Errorf("the token %w: it is from cluster %016x, and this is cluster %016x",
			ErrOtherCluster, id.Cluster(), c.cluster)
	}
	tx := c.newTx(id, time.Duration(t.Started))
	tx.guest, tx.initiator, tx.inherited = true, t.Initiator, inherited
	if t.Hint == wire.Hint_HINT_DONE_HERE || t.Hint == wire.Hint_HINT_LAST { // and not one of a newer version
		tx.hint = Hint(t.Hint)
	}
	for pair := range slices.Chunk(t.Path, 2) {
		tx.path = append(tx.path, branch.Visit{Call: pair[0], Try: pair[1]})
	}
	tx.path = append(tx.path, branch.Visit{Call: t.Call, Try: rand.Uint64()})
	return tx, nil
}

// Holder says where to pass a call on to, instead of joining here: to the peer that
// has the transaction's branch at one of this client's participants. peers returns the
// [JoinOptions.Self] of the service's processes, and is called only if there is such a
// branch. The result is always one of those: a token holds no address.
//
// Pass a call on at most once, since a peer may have restarted under the same name.
func (c *Client) Holder(token string, peers func() []string) (peer string, found bool) {
	tx, err := c.guestOf(token)
	if err != nil {
		return "", false // joining will say why
	}
	c.mu.Lock()
	elsewhere := slices.DeleteFunc(tx.inherited, func(e entry) bool {
		return e.Process == c.process || e.peer == 0 || e.sharing == independent || c.participants[e.Participant] == nil
	})
	c.mu.Unlock()
	if len(elsewhere) == 0 {
		return "", false
	}
	for _, peer := range peers() {
		digest := peerDigest(peer)
		if slices.ContainsFunc(elsewhere, func(e entry) bool { return e.peer == digest }) {
			return peer, true
		}
	}
	return "", false
}

func peerDigest(name string) uint64 {
	if name == "" {
		return 0
	}
	sum := sha256.Sum256([]byte(name))
	return binary.BigEndian.Uint64(sum[:])
}
