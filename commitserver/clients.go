package commitserver

import (
	"fmt"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/internal/adminserver"
	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

// presentWithin allows for a few lost pings.
const presentWithin = 6 * transport.PingInterval

// clients completes the multicast application with what faces its senders.
type clients struct {
	*rules
	admin *adminserver.Handler // nil during offline recovery
}

func (r *rules) read(f func(*decide.Machine)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f(r.decided)
}

func (r clients) Lead(leading bool) {
	r.rules.Lead(leading)
	r.admin.Lead(leading)
}

// Admit lets each role send only its own commands, about this cluster only. To
// request a commit or an abort it is enough to know the ID, which is unguessable.
func (r clients) Admit(from member.Client, c *txn.Command) error {
	if v := c.Version(); v > r.member.Version() { // or this member lags, so it is worth another try
		return transport.Refuse(wire.Code_CODE_NOT_READY, "a command of version %d came before the cluster's switch to it", v)
	}
	if c.AboutTxn() && c.Txn.Cluster() != r.member.Group() {
		return fmt.Errorf("transaction %s belongs to another cluster", c.Txn)
	}
	for _, ref := range c.Refs {
		if ref.Txn.Cluster() != r.member.Group() {
			return fmt.Errorf("transaction %s belongs to another cluster", ref.Txn)
		}
	}
	switch c.Op {
	case txn.OpVote, txn.OpEarlyVote, txn.OpApplied, txn.OpBind, txn.OpDoubt:
		return actsAs(from.Claims, c.Participant)
	case txn.OpCommit, txn.OpAbort:
		return nil
	default:
		return isAdmin(from.Claims)
	}
}

func actsAs(c certs.Claims, participant string) error {
	if c.Role != certs.RoleParticipant || !c.Allows(participant) {
		return fmt.Errorf("a certificate for %s %q may not act as participant %.40q", c.Role, c.Names, participant)
	}
	return nil
}

func isAdmin(c certs.Claims) error {
	if c.Role != certs.RoleAdmin {
		return fmt.Errorf("this needs a certificate with the role admin, not %s", c.Role)
	}
	return nil
}

// Direct answers a query from the def-delivered state, or passes an operator's
// request on.
func (r clients) Direct(from member.Client, payload []byte) error {
	q := new(wire.Query)
	if err := q.UnmarshalVT(payload); err != nil {
		return fmt.Errorf("%w: query: %w", wire.ErrMalformed, err)
	}
	if len(q.Admin) > 0 {
		if err := isAdmin(from.Claims); err != nil {
			return err
		}
		return r.admin.Accept(from, q.Admin)
	}
	if n := max(len(q.Txns), len(q.Processes)); n > txn.MaxRefs {
		return fmt.Errorf("a query has %d IDs: %w is %d", n, wire.ErrLimit, txn.MaxRefs)
	}
	if len(q.Processes) > 0 {
		r.member.Reply(from.Sender, wire.Append(nil, &wire.Notice{Presence: r.presence(q.Processes)}))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, raw := range q.Txns {
		id, err := txn.DecodeID(raw)
		if err != nil {
			return fmt.Errorf("%w: query: %w", wire.ErrMalformed, err)
		}
		n := txn.Notice{Txn: id, Answer: r.decided.Answer(id)}
		if n.Verdict != txn.Pending && id.Cluster() == r.member.Group() {
			r.member.Reply(from.Sender, n.Encode())
		}
	}
	if q.Participant == "" {
		return nil
	}
	return r.tellStandingLocked(from, q)
}

func (r clients) tellStandingLocked(from member.Client, q *wire.Query) error {
	if err := actsAs(from.Claims, q.Participant); err != nil {
		return err
	}
	bound := r.decided.Binding(q.Participant, q.Store) == wire.Binding_BINDING_BOUND
	if bound {
		r.admin.Heard(q.Store)
		r.subscribeLocked(from.Sender, q)
	}
	if q.Subscribe && !r.leading {
		return nil // it tells a follower only in case that becomes the leader
	}
	standing := r.standingLocked(q.Participant, q.Store)
	if bound {
		standing.Owed = txn.EncodeRefs(r.decided.Owed(q.Participant, resendAfter, txn.MaxRefs))
	}
	r.member.Reply(from.Sender, wire.Append(nil, &wire.Notice{Standing: standing}))
	return nil
}

// presence sorts processes into those that this member has just heard from, those
// that it has given up, and those of which it cannot yet say.
func (r clients) presence(processes []uint64) *wire.Presence {
	p := new(wire.Presence)
	for _, process := range processes {
		sender := optdelivery.Sender(process)
		switch silence, connected := r.member.Silence(sender), r.member.Connected(sender); {
		case connected && silence < presentWithin:
			p.Present = append(p.Present, process)
		case !connected && silence >= transport.DeadAfter:
			p.Gone = append(p.Gone, process)
		}
	}
	return p
}
