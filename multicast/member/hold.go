package member

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// origin is what a member knows of a sender beyond the replicated state.
type origin struct {
	floor    uint64 // def-delivered up to here, perhaps ahead of this member
	received int    // bytes, ever
	seen     time.Time
	// The last number held at each of the last two ticks. If the older is still
	// undelivered, the leader may never have received it.
	marks [2]uint64
}

// Submit multicasts a message from the member itself. It must not be called from
// the application's callbacks. The message is lost if the member stops first.
func (m *Member[M]) Submit(payload []byte) error {
	run := &wire.Run{Sender: uint64(m.local), Messages: [][]byte{payload}}
	bodies, err := m.decode(run, nil)
	if err != nil {
		return err
	}
	m.lock()
	defer m.unlock()
	run.Floor = m.origin(m.local).floor
	run.First = max(m.replica.tracker.Next(m.local), run.Floor+1)
	return m.hold(run, bodies)
}

// decode parses a run, and has the application admit it if it is from a client.
func (m *Member[M]) decode(run *wire.Run, from *Client) ([]M, error) {
	bodies := make([]M, len(run.Messages))
	for i, raw := range run.Messages {
		if len(raw) > wire.MaxMessage {
			return nil, transport.Refuse(wire.Code_CODE_LIMIT, "a message has %d bytes: the message size limit is %d", len(raw), wire.MaxMessage)
		}
		var err error
		if bodies[i], err = m.app.Decode(raw); err != nil {
			return nil, transport.RefusalFor(err, wire.Code_CODE_MALFORMED)
		}
		if from == nil {
			continue
		}
		if err := m.app.Admit(*from, bodies[i]); err != nil {
			return nil, transport.RefusalFor(err, wire.Code_CODE_FORBIDDEN)
		}
	}
	return bodies, nil
}

func (m *Member[M]) origin(sender optdelivery.Sender) *origin {
	o := m.origins[sender]
	if o == nil {
		o = new(origin)
		m.origins[sender] = o
	}
	o.floor, o.seen = max(o.floor, m.replica.tracker.Delivered(sender)), time.Now()
	return o
}

// hold opt-delivers what is new in a run.
func (m *Member[M]) hold(run *wire.Run, bodies []M) error {
	sender, tracker := optdelivery.Sender(run.Sender), m.replica.tracker
	if run.First == 0 || run.First >= 1<<62 || run.Floor >= run.First {
		return transport.Refuse(wire.Code_CODE_MALFORMED, "a run starts at %d, with its floor at %d", run.First, run.Floor)
	}
	o := m.origin(sender)
	o.floor = max(o.floor, run.Floor)
	now := m.replica.stamp + time.Since(m.replica.stampedAt)
	if m.term != nil {
		now = m.term.now()
	} else {
		tracker.Drop(sender, o.floor, now) // bounds a member that is cut off from the leader
	}
	if next := max(tracker.Next(sender), o.floor+1); run.First > next {
		return transport.Refuse(wire.Code_CODE_MALFORMED, "message %d came before message %d", run.First, next)
	}
	if run.First+uint64(len(bodies)) > o.floor+1+wire.WindowMessages || m.heldBytes(sender) > 2*wire.WindowBytes {
		return transport.Refuse(wire.Code_CODE_LIMIT, "a sender may have %d messages or %d bytes undelivered", wire.WindowMessages, wire.WindowBytes)
	}
	if m.heldSize > maxHeldBytes && sender != m.local {
		return transport.Refuse(wire.Code_CODE_LIMIT, "the member holds its limit of %d undelivered bytes", maxHeldBytes)
	}
	for i, raw := range run.Messages {
		seq := run.First + uint64(i)
		p := parcel[M]{raw: raw, body: bodies[i], offset: o.received}
		if seq > o.floor && tracker.Receive(optdelivery.Message[parcel[M]]{Sender: sender, Seq: seq, Stamp: now, Body: p}) {
			o.received += len(raw)
			m.heldSize += len(raw)
		}
	}
	return nil
}

func (m *Member[M]) heldBytes(sender optdelivery.Sender) int {
	o := m.origins[sender]
	if head, ok := m.replica.tracker.Body(sender, o.floor+1); ok {
		return o.received - head.offset
	}
	return 0
}

func (m *Member[M]) housekeep() {
	for ok := true; ok; ok = transport.Sleep(m.ctx, transport.PingInterval) {
		m.peers.follow(m.servers())
		_, leader := m.raft.LeaderWithID()
		m.lock()
		stalled := m.review()
		m.peers.observe(string(leader), m.replica.index)
		m.unlock()
		if len(stalled) > 0 {
			m.peers.forward(string(leader), stalled)
		}
	}
}

func (m *Member[M]) servers() []raft.Server { return m.raft.GetConfiguration().Configuration().Servers }

// review expires what departed senders left, and returns the messages that a
// follower should forward. Each run starts just after a def-delivered message,
// so it is whole whatever became of earlier forwards.
func (m *Member[M]) review() (stalled []*wire.Run) {
	tracker := m.replica.tracker
	m.heldSize = 0
	for sender := range m.origins {
		o := m.origins[sender]
		o.floor = max(o.floor, tracker.Delivered(sender))
		last := tracker.Next(sender) - 1
		if sender == m.local || m.sessions.connected(sender) {
			o.seen = time.Now()
		} else if time.Since(o.seen) > holdOrphans && (m.term == nil || last <= tracker.Delivered(sender)) {
			tracker.Drop(sender, last, m.replica.stamp)
			delete(m.origins, sender)
			continue
		}
		m.heldSize += m.heldBytes(sender)
		if m.term == nil && o.marks[0] > o.floor {
			run := &wire.Run{Sender: uint64(sender), First: o.floor + 1, Floor: o.floor}
			for seq, size := run.First, 0; seq <= last && size < wire.BatchBytes; seq++ {
				p, ok := tracker.Body(sender, seq)
				if !ok {
					break
				}
				run.Messages = append(run.Messages, p.raw)
				size += len(p.raw) + 4
			}
			stalled = append(stalled, run)
		}
		o.marks = [2]uint64{o.marks[1], last}
	}
	return stalled
}
