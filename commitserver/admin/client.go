package admin

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// Config says how to reach a cluster.
type Config struct {
	// Members holds the HOST:PORT of at least one member. The others are found.
	Members []string
	// Identity must have the role admin.
	Identity *certs.Identity
	// PacketConn, if set, is used in place of a new UDP socket. Close closes it.
	PacketConn net.PacketConn
}

// Client makes an operator's requests. It holds no connection between calls, and
// is safe for concurrent use. Give each call a deadline: a change waits for a
// leader until its context ends. A change that has timed out is safe to repeat.
type Client struct {
	endpoint *transport.Endpoint
	seeds    []string
	closed   atomic.Bool
	last     atomic.Pointer[choice] // of the latest survey that had an answer; never nil
}

// NewClient opens a socket, and contacts no member yet.
func NewClient(config Config) (_ *Client, err error) {
	if config.Identity == nil || len(config.Members) == 0 {
		err = errors.New("an admin client needs a certificate and the address of a member")
	}
	for _, addr := range config.Members {
		err = errors.Join(err, transport.CheckAddress(addr))
	}
	conn := config.PacketConn
	if err != nil && conn != nil {
		_ = conn.Close()
	} else if err == nil && conn == nil {
		conn, err = net.ListenUDP("udp", nil)
	}
	if err != nil {
		return nil, err
	}
	c := &Client{endpoint: transport.NewEndpoint(conn, config.Identity, nil), seeds: slices.Clone(config.Members)}
	c.last.Store(new(choice))
	return c, nil
}

// Close closes the socket. Calls that are under way fail.
func (c *Client) Close() error {
	if !c.closed.Swap(true) {
		c.endpoint.Close()
	}
	return nil
}

// Status returns the leader's view. It waits a few seconds for an election that can
// succeed, and otherwise returns the view of the best survivor. Members of another
// cluster are no error here: look for them in [Status.Answers].
func (c *Client) Status(ctx context.Context) (Status, error) {
	s, err := c.survey(ctx, forStatus)
	if err != nil {
		return Status{}, err
	}
	return s.status(), nil
}

// Source returns the status of the member that served the latest call. Unless that
// member is leading, its report may be out of date. With concurrent calls the latest
// may be another goroutine's, so give a goroutine that relies on Source its own Client.
func (c *Client) Source() Status { return c.last.Load().view }

// Txns lists unfinished transactions, the oldest first.
func (c *Client) Txns(ctx context.Context, f Filter) (TxnList, error) {
	reply, err := c.query(ctx, &wire.AdminRequest{
		Action: wire.Action_ACTION_LIST_TXNS, MinAge: int64(f.MinAge), State: string(f.State), Name: f.Participant,
		Limit: uint32(min(max(f.Limit, 0), MaxListed)),
	})
	return TxnList{int(reply.GetTotal()), convert(reply.GetTxns(), decodeTxn)}, err
}

// Txn reports on one transaction, finished or not. id is the text of its ID.
func (c *Client) Txn(ctx context.Context, id string) (Txn, error) {
	return aboutTxn(ctx, id, c.query, &wire.AdminRequest{Action: wire.Action_ACTION_SHOW_TXN})
}

// Abort requests an abort, and fails unless the transaction is then aborted.
func (c *Client) Abort(ctx context.Context, id string) (Txn, error) {
	return aboutTxn(ctx, id, c.change, &wire.AdminRequest{Action: wire.Action_ACTION_ABORT})
}

// Settle permanently decides a transaction that is in doubt after a disaster.
func (c *Client) Settle(ctx context.Context, id string, commit bool) (Txn, error) {
	return aboutTxn(ctx, id, c.change, &wire.AdminRequest{Action: wire.Action_ACTION_SETTLE, Commit: commit})
}

type sendFunc func(context.Context, *wire.AdminRequest) (*wire.AdminReply, error)

func aboutTxn(ctx context.Context, text string, send sendFunc, r *wire.AdminRequest) (Txn, error) {
	id, err := txn.ParseID(text)
	if err != nil {
		return Txn{}, err
	}
	r.Txn = id[:]
	reply, err := send(ctx, r)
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
		reply, err := c.query(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_LIST_PARTICIPANTS, Skip: uint32(len(all))})
		if err != nil {
			return nil, err
		}
		all = append(all, convert(reply.Participants, decodeParticipant)...)
		if len(all) >= int(reply.Total) || len(reply.Participants) == 0 {
			return all, nil
		}
	}
}

// RetireAfter is how long a store must have been silent to be retired.
const RetireAfter = 10 * time.Second

// Retire permanently refuses a store that Participants has listed, and frees its
// name. The cluster forgets the commits that the store has not acknowledged.
func (c *Client) Retire(ctx context.Context, p Participant) error {
	_, err := c.change(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_RETIRE, Name: p.Name, Store: p.Store})
	return err
}

// AddMember returns once the running member at addr has caught up and votes.
func (c *Client) AddMember(ctx context.Context, name, addr string) error {
	_, err := c.change(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_ADD_MEMBER, Name: name, Address: addr})
	return err
}

// RemoveMember takes a member out, unless that would lose the quorum.
func (c *Client) RemoveMember(ctx context.Context, name string) error {
	_, err := c.change(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_REMOVE_MEMBER, Name: name})
	return err
}

// TransferLeadership hands leadership to the named member or, given "", to the most
// up to date of the others. It returns the new leader's name.
func (c *Client) TransferLeadership(ctx context.Context, name string) (string, error) {
	reply, err := c.change(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_TRANSFER, Name: name})
	return reply.GetStatus().GetLeader(), err
}
