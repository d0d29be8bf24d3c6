package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// Status returns the leader's view or, with no leader, that of the member which
// is furthest on.
func (c *Client) Status(ctx context.Context) (Status, error) {
	if err := c.choose(ctx); err != nil {
		return Status{}, err
	}
	return c.view, nil
}

// Txns lists unfinished transactions, the oldest first.
func (c *Client) Txns(ctx context.Context, f Filter) (Txns, error) {
	reply, err := c.inquire(ctx, &wire.AdminRequest{
		Action: wire.Action_ACTION_LIST_TXNS, MinAge: int64(f.MinAge), State: string(f.State), Name: f.Participant, Limit: uint32(min(f.Limit, MaxListed)),
	})
	return Txns{int(reply.GetTotal()), convert(reply.GetTxns(), decodeTxn)}, err
}

// Txn reports on one transaction.
func (c *Client) Txn(ctx context.Context, id txn.ID) (Txn, error) {
	return oneTxn(c.inquire(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_SHOW_TXN, Txn: id[:]}))
}

func oneTxn(reply *wire.AdminReply, err error) (Txn, error) {
	if err != nil {
		return Txn{}, err
	} else if len(reply.Txns) != 1 {
		return Txn{}, errors.New("the member's reply names no transaction")
	}
	return decodeTxn(reply.Txns[0]), nil
}

// Participants lists the bound stores by name, and then the retired ones.
func (c *Client) Participants(ctx context.Context) ([]Participant, error) {
	for all := []Participant{}; ; {
		reply, err := c.inquire(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_LIST_PARTICIPANTS, Skip: uint32(len(all))})
		if err != nil {
			return nil, err
		}
		if all = append(all, convert(reply.Participants, decodeParticipant)...); len(all) >= int(reply.Total) || len(reply.Participants) == 0 {
			return all, nil
		}
	}
}

// Participant returns the store that is bound to a name.
func (c *Client) Participant(ctx context.Context, name string) (Participant, error) {
	all, err := c.Participants(ctx)
	if err != nil {
		return Participant{}, err
	}
	switch i := slices.IndexFunc(all, func(p Participant) bool { return p.Name == name }); {
	case i < 0:
		return Participant{}, fmt.Errorf("no participant is named %.40q", name)
	case all[i].Retired:
		return Participant{}, fmt.Errorf("participant %s is already retired", name)
	default:
		return all[i], nil
	}
}

// AddMember returns once the running member at addr has caught up and votes.
func (c *Client) AddMember(ctx context.Context, name, addr string) error {
	_, err := c.order(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_ADD_MEMBER, Name: name, Address: addr})
	return err
}

// RemoveMember takes a member out, unless that would lose the quorum.
func (c *Client) RemoveMember(ctx context.Context, name string) error {
	_, err := c.order(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_REMOVE_MEMBER, Name: name})
	return err
}

// Transfer hands leadership to the named member or, given "", to the best other
// one. It returns the new leader's name.
func (c *Client) Transfer(ctx context.Context, name string) (string, error) {
	reply, err := c.order(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_TRANSFER, Name: name})
	return reply.GetStatus().GetLeader(), err
}

// Abort requests an abort, and fails unless the transaction is then aborted.
func (c *Client) Abort(ctx context.Context, id txn.ID) (Txn, error) {
	return oneTxn(c.order(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_ABORT, Txn: id[:]}))
}

// Settle rules on a transaction that is in doubt.
func (c *Client) Settle(ctx context.Context, id txn.ID, commit bool) (Txn, error) {
	return oneTxn(c.order(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_SETTLE, Txn: id[:], Commit: commit}))
}

// Retire refuses a store for good, and frees its name.
func (c *Client) Retire(ctx context.Context, p Participant) error {
	_, err := c.order(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_RETIRE, Name: p.Name, Store: p.Store})
	return err
}
