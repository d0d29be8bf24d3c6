package admin

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/internal/decide"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

const (
	maxRequests   = 16                // under way at one member
	maxListBytes  = wire.MaxFrame / 4 // in one reply
	maxReasonText = 2000              // characters; a reason may quote the request
)

// Desk serves operators at one member.
type Desk struct {
	member   *member.Member[*txn.Command]
	read     func(func(*decide.Machine))
	log      zerolog.Logger
	requests chan request
	slots    chan struct{} // one is taken for each request under way
	// changing keeps two changes of membership from each passing the quorum
	// check on the strength of a member that the other removes.
	changing sync.Mutex

	mu        sync.Mutex // taken last
	heard     map[uint64]time.Time
	leadingAt time.Time // zero unless leading
}

// Server is a *commitserver.Server, whose package imports this one.
type Server interface{ Status() member.Status }

// DeskOf is set by package commitserver, which so keeps the desk out of its API.
var DeskOf func(Server) *Desk

type request struct {
	*wire.AdminRequest
	from member.Client
}

// NewDesk needs a function that lends the def-delivered state for one call.
func NewDesk(m *member.Member[*txn.Command], read func(func(*decide.Machine)), log zerolog.Logger) *Desk {
	return &Desk{
		member: m, read: read, log: log, heard: map[uint64]time.Time{},
		requests: make(chan request, maxRequests), slots: make(chan struct{}, maxRequests),
	}
}

// Heard notes a call from a bound store. It never blocks.
func (d *Desk) Heard(store uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.heard[store] = time.Now()
}

// Lead notes that the member begins or ceases to lead. It never blocks.
func (d *Desk) Lead(leading bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.leadingAt = (time.Time{}); leading {
		d.leadingAt = time.Now()
	}
}

// Take accepts a request from a client whose role has been checked, for Run to
// answer. It never blocks.
func (d *Desk) Take(from member.Client, payload []byte) error {
	r := request{new(wire.AdminRequest), from}
	if err := r.UnmarshalVT(payload); err != nil {
		return fmt.Errorf("malformed request: %w", err)
	}
	select {
	case d.slots <- struct{}{}:
		d.requests <- r
	default:
		d.reply(r, new(wire.AdminReply), fmt.Errorf("the member has its limit of %d operator requests under way", maxRequests))
	}
	return nil
}

// Run answers requests until ctx ends.
func (d *Desk) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case r := <-d.requests:
			ctx, cancel := context.WithCancel(ctx)
			running.Go(func() {
				defer cancel()
				for d.member.Connected(r.from.Sender) && transport.Sleep(ctx, transport.PingInterval) {
					continue
				}
			})
			running.Go(func() {
				defer cancel()
				reply := new(wire.AdminReply)
				err := d.answer(ctx, r, reply)
				<-d.slots
				d.reply(r, reply, err)
			})
		}
	}
}

func (d *Desk) reply(r request, reply *wire.AdminReply, err error) {
	if err != nil {
		reply.Failure, reply.Reason = wire.Failure_FAILURE_REFUSED, fmt.Sprintf("%.*s", maxReasonText, err)
	}
	// If the caller is still there, a cancellation means that the member is stopping.
	if errors.Is(err, member.ErrNotLeader) || errors.Is(err, context.Canceled) {
		reply.Failure = wire.Failure_FAILURE_NOT_LEADER
	}
	reply.Action = r.Action
	d.member.Reply(r.from.Sender, wire.Append(nil, &wire.Notice{Admin: wire.Append(nil, reply)}))
}

func (d *Desk) answer(ctx context.Context, r request, reply *wire.AdminReply) error {
	switch r.Action {
	case wire.Action_ACTION_STATUS:
		reply.Status = encodeStatus(d.Status())
	case wire.Action_ACTION_LIST_TXNS:
		list := d.Txns(Filter{time.Duration(r.MinAge), State(r.State), r.Name, int(min(r.Limit, MaxListed))})
		reply.Txns, reply.Total = fit(list.Txns, encodeTxn), uint32(list.Total)
	case wire.Action_ACTION_LIST_PARTICIPANTS:
		all := d.Participants()
		reply.Participants, reply.Total = fit(all[min(r.Skip, uint32(len(all))):], encodeParticipant), uint32(len(all))
	case wire.Action_ACTION_SHOW_TXN:
		return d.show(r, reply)
	default:
		err := d.change(ctx, r, reply)
		if !errors.Is(err, member.ErrNotLeader) {
			d.log.Info().Stringer("action", r.Action).Strs("operator", r.from.Claims.Names).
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
	return fmt.Sprintf("%.40s%.28x", r.Name, r.Txn)
}

func (d *Desk) show(r request, reply *wire.AdminReply) error {
	id, err := txn.DecodeID(r.Txn)
	if err != nil {
		return err
	}
	t, err := d.Txn(id)
	reply.Txns = []*wire.TxnReport{encodeTxn(t)}
	return err
}

// fit encodes as much of a list as belongs in one reply.
func fit[T any, W wire.Message](list []T, encode func(T) W) (out []W) {
	for size := 0; size < maxListBytes && len(out) < len(list); {
		w := encode(list[len(out)])
		out, size = append(out, w), size+w.SizeVT()+4
	}
	return out
}
