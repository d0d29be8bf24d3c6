package member

import (
	"time"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

const (
	// A follower forwards again what stays undelivered for this long, and then waits
	// twice as long each time. Most likely the leader has it, and the path is slow.
	firstReforward = 500 * time.Millisecond
	lastReforward  = 16 * time.Second
)

// held keeps the account of the messages that are opt-delivered and not yet
// def-delivered: their limits, their expiry, and which of them a follower must
// forward. The messages themselves are in the tracker. Member.mu guards it.
type held[M any] struct {
	tracker *optdelivery.Tracker[parcel[M]]
	local   optdelivery.Sender // the member itself
	origins map[optdelivery.Sender]*origin
	size    int // bytes held at the last review, and received since
}

// origin is what a member knows of a sender beyond the replicated state.
type origin struct {
	floor    uint64    // def-delivered up to here, perhaps ahead of this member
	received int       // bytes, ever
	seen     time.Time // when it last sent something, or was found connected
	// The last number held at each of the last two reviews. If the older is still
	// undelivered, the leader may never have received it.
	marks [2]uint64

	forwarded   uint64        // the leader has been sent the messages up to here
	forwardedAt time.Time     // when that or floor last grew
	patience    time.Duration // from then until they are sent again
}

func (o *origin) raiseFloor(floor uint64) {
	if floor <= o.floor {
		return
	}
	if o.floor = floor; o.forwarded > 0 {
		o.forwardedAt = time.Now()
	}
	if o.floor >= o.forwarded {
		o.forwarded, o.patience = 0, 0
	}
}

func (h *held[M]) origin(sender optdelivery.Sender) *origin {
	o := h.origins[sender]
	if o == nil {
		o = new(origin)
		h.origins[sender] = o
	}
	o.raiseFloor(h.tracker.Delivered(sender))
	o.seen = time.Now()
	return o
}

// localRun numbers a message of the member's own.
func (h *held[M]) localRun(payload []byte) *wire.Run {
	floor := h.origin(h.local).floor
	first := max(h.tracker.Next(h.local), floor+1)
	return &wire.Run{Sender: uint64(h.local), First: first, Floor: floor, Messages: [][]byte{payload}}
}

// add opt-delivers what is new in a run, with the stamp now.
func (h *held[M]) add(run *wire.Run, bodies []M, now time.Duration, leading bool) error {
	sender := optdelivery.Sender(run.Sender)
	if run.First == 0 || run.First >= 1<<62 || run.Floor >= run.First {
		return transport.Refuse(wire.Code_CODE_MALFORMED, "a run starts at %d, with its floor at %d", run.First, run.Floor)
	}
	o := h.origin(sender)
	o.raiseFloor(run.Floor)
	if !leading {
		h.tracker.Drop(sender, o.floor, now) // bounds a member that is cut off from the leader
	}
	if next := max(h.tracker.Next(sender), o.floor+1); run.First > next {
		return transport.Refuse(wire.Code_CODE_MALFORMED, "message %d came before message %d", run.First, next)
	}
	if run.First+uint64(len(bodies)) > o.floor+1+wire.WindowMessages || h.bytes(sender) > 2*wire.WindowBytes {
		return transport.Refuse(wire.Code_CODE_LIMIT,
			"a sender may have %d messages or %d bytes undelivered", wire.WindowMessages, wire.WindowBytes)
	}
	if h.size > maxHeldBytes && sender != h.local {
		return transport.Refuse(wire.Code_CODE_LIMIT, "the member holds its limit of %d undelivered bytes", maxHeldBytes)
	}
	for i, raw := range run.Messages {
		m := optdelivery.Message[parcel[M]]{Sender: sender, Seq: run.First + uint64(i), Stamp: now}
		m.Body = parcel[M]{raw: raw, body: bodies[i], offset: o.received}
		if m.Seq > o.floor && h.tracker.Receive(m) {
			o.received += len(raw)
			h.size += len(raw)
		}
	}
	return nil
}

// delivered notes that a log entry had messages of sender, and returns how far
// those are now def-delivered.
func (h *held[M]) delivered(sender optdelivery.Sender) uint64 {
	delivered := h.tracker.Delivered(sender)
	if o := h.origins[sender]; o != nil {
		o.raiseFloor(delivered)
	}
	return delivered
}

func (h *held[M]) bytes(sender optdelivery.Sender) int {
	o := h.origins[sender]
	if head, ok := h.tracker.Body(sender, o.floor+1); ok {
		return o.received - head.offset
	}
	return 0
}

// review expires what departed senders left, and counts the rest anew.
func (h *held[M]) review(connected func(optdelivery.Sender) bool, stamp time.Duration, leading bool) {
	h.size = 0
	for sender, o := range h.origins {
		delivered, last := h.tracker.Delivered(sender), h.tracker.Next(sender)-1
		o.raiseFloor(delivered)
		if time.Since(o.seen) > holdOrphans && last <= delivered && o.floor == delivered {
			delete(h.origins, sender) // it tells nothing that the tracker does not
			continue
		}
		if sender == h.local || connected(sender) {
			if last > delivered || o.floor > delivered {
				o.seen = time.Now()
			}
		} else if time.Since(o.seen) > holdOrphans && (!leading || last <= delivered) {
			h.tracker.Drop(sender, last, stamp)
			delete(h.origins, sender)
			continue
		}
		h.size += h.bytes(sender)
		o.marks = [2]uint64{o.marks[1], last}
	}
}

// stalled returns the next messages that a follower should forward. anew says that
// the leader or the connection to it is not that of the last call.
func (h *held[M]) stalled(anew bool) (runs []*wire.Run) {
	for sender, o := range h.origins {
		if anew {
			o.forwarded, o.patience = 0, 0
		} else if o.forwarded > 0 && time.Since(o.forwardedAt) > o.patience {
			o.forwarded, o.patience = 0, min(2*o.patience, lastReforward)
		}
		run := &wire.Run{Sender: uint64(sender), First: max(o.floor, o.forwarded) + 1, Floor: o.floor}
		if o.marks[0] < run.First {
			continue
		}
		for size := 0; size < wire.EntryBytes; {
			p, ok := h.tracker.Body(sender, run.First+uint64(len(run.Messages)))
			if !ok {
				break
			}
			run.Messages = append(run.Messages, p.raw)
			size += len(p.raw) + 4
		}
		if n := uint64(len(run.Messages)); n > 0 {
			o.forwarded, o.forwardedAt, o.patience = run.First+n-1, time.Now(), max(o.patience, firstReforward)
			runs = append(runs, run)
		}
	}
	return runs
}
