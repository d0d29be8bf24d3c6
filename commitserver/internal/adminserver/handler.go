// Package adminserver answers the requests of package admin at one member.
//
//	admin.Client ── AdminRequest ──▶ Handler ─▶ the member, its log, its state
//	commitserver.Server.Report ────▶ Handler
//
// A Handler reports from its member's def-delivered state, so it works with no
// leader. Only a leader's makes changes, and it replies once it has seen their result.
package adminserver

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"google.golang.org/protobuf/proto"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

const (
	maxRequests   = 16   // under way at one member
	maxReasonText = 2000 // characters; a reason may quote the request
)

// Handler serves operators at one member.
type Handler struct {
	member   *member.Member[*txn.Command]
	read     func(func(*decide.Machine))
	log      zerolog.Logger
	requests chan request
	slots    chan struct{} // one is taken for each request under way
	// changing keeps two changes of membership from each passing the quorum
	// check on the strength of a member that the other removes.
	changing sync.Mutex

	mu        sync.Mutex           // taken last
	heard     map[uint64]time.Time // by store: its last call to this member
	leadingAt time.Time            // zero unless leading
}

type request struct {
	*wire.AdminRequest
	from member.Client
}

// New needs a function that lends the def-delivered state for one call.
func New(m *member.Member[*txn.Command], read func(func(*decide.Machine)), log zerolog.Logger) *Handler {
	return &Handler{
		member: m, read: read, log: log, heard: map[uint64]time.Time{},
		requests: make(chan request, maxRequests), slots: make(chan struct{}, maxRequests),
	}
}

// Heard notes a call from a bound store. It never blocks.
func (h *Handler) Heard(store uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.heard[store] = time.Now()
}

// Lead notes that the member begins or ceases to lead. It never blocks.
func (h *Handler) Lead(leading bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.leadingAt = (time.Time{}); leading {
		h.leadingAt = time.Now()
	}
}

// Accept takes a request from a client whose role has been checked, for Run to
// answer. It never blocks.
func (h *Handler) Accept(from member.Client, payload []byte) error {
	r := request{new(wire.AdminRequest), from}
	if err := proto.Unmarshal(payload, r.AdminRequest); err != nil {
		return fmt.Errorf("malformed request: %w", err)
	}
	select {
	case h.slots <- struct{}{}:
		h.requests <- r
	default:
		busy := fmt.Errorf("the member has its limit of %d operator requests under way", maxRequests)
		h.reply(r, new(wire.AdminReply), busy)
	}
	return nil
}

// Run answers requests until ctx ends.
func (h *Handler) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case r := <-h.requests:
			ctx, cancel := context.WithCancel(ctx)
			running.Go(func() {
				defer cancel()
				for h.member.Connected(r.from.Sender) && wait.Sleep(ctx, transport.PingInterval) {
					continue
				}
			})
			running.Go(func() {
				defer cancel()
				reply := new(wire.AdminReply)
				err := h.answer(ctx, r, reply)
				<-h.slots
				h.reply(r, reply, err)
			})
		}
	}
}

func (h *Handler) reply(r request, reply *wire.AdminReply, err error) {
	if err != nil {
		reply.Failure, reply.Reason = wire.Failure_FAILURE_REFUSED, validText(fmt.Sprintf("%.*s", maxReasonText, err))
	}
	// If the caller is still there, a cancellation means that the member is stopping.
	if errors.Is(err, member.ErrNotLeader) || errors.Is(err, context.Canceled) {
		reply.Failure = wire.Failure_FAILURE_NOT_LEADER
	}
	reply.Action = r.Action
	payload, err := proto.Marshal(reply)
	if err != nil {
		h.log.Error().Err(err).Stringer("action", r.Action).Msg("the reply to an operator cannot be encoded")
		return
	}
	h.member.Reply(r.from.Sender, wire.Append(nil, &wire.Notice{Admin: payload}))
}

func (h *Handler) answer(ctx context.Context, r request, reply *wire.AdminReply) error {
	switch r.Action {
	case wire.Action_ACTION_STATUS:
		kept, err := h.member.Recoverable()
		if err != nil {
			return err
		}
		reply.Status = encodeStatus(h.Status())
		reply.Status.Kept = &kept
	case wire.Action_ACTION_LIST_TXNS:
		list := h.Txns(admin.Filter{
			MinAge: time.Duration(r.MinAge), State: admin.State(r.State), Participant: r.Name,
			Limit: int(min(r.Limit, admin.MaxListed)),
		})
		reply.Txns, reply.Total = fit(list.Txns, encodeTxn), uint32(list.Total)
	case wire.Action_ACTION_LIST_PARTICIPANTS:
		all := h.participants()
		reply.Participants, reply.Total = fit(all[min(r.Skip, uint32(len(all))):], encodeParticipant), uint32(len(all))
	case wire.Action_ACTION_LIST_CALLERS:
		all := h.callersAfter(r.After)
		reply.Callers, reply.Total = fit(all, encodeCaller), uint32(len(all))
	case wire.Action_ACTION_LIST_REVOKED:
		all := h.member.Revoked()
		reply.Revoked, reply.Total = fit(all[min(r.Skip, uint32(len(all))):], encodeRevocation), uint32(len(all))
	case wire.Action_ACTION_SHOW_TXN:
		return h.show(r, reply)
	default:
		err := h.change(ctx, r, reply)
		if !errors.Is(err, member.ErrNotLeader) {
			h.log.Info().Stringer("action", r.Action).Strs("operator", r.from.Claims.Names).
				Str("subject", r.subject()).AnErr("refusal", err).Msg("operator request")
		}
		return err
	}
	return nil
}

func (r request) subject() string {
	if r.Action == wire.Action_ACTION_SETTLE {
		return fmt.Sprintf("%.28x commit=%t", r.Txn, r.Commit)
	}
	if r.Action == wire.Action_ACTION_REVOKE {
		return fmt.Sprintf("%.64s %.40s", r.Key, r.Name)
	}
	return fmt.Sprintf("%.40s%.28x", r.Name, r.Txn)
}

func (h *Handler) show(r request, reply *wire.AdminReply) error {
	id, err := txn.DecodeID(r.Txn)
	if err != nil {
		return err
	}
	t, err := h.Txn(id)
	reply.Txns = []*wire.TxnReport{encodeTxn(t)}
	return err
}
