package member

import (
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// Submit multicasts a message from the member itself. It must not be called from
// the application's callbacks. The message is lost if the member stops first.
func (m *Member[M]) Submit(payload []byte) error {
	m.lock()
	defer m.unlock()
	return m.submitLocked(payload)
}

func (m *Member[M]) submitLocked(payload []byte) error {
	run := m.held.localRun(payload)
	bodies, err := decode(m.app, run, nil)
	if err != nil {
		return err
	}
	return m.held.add(run, bodies, m.nowLocked(), m.reign != nil)
}

// decode parses a run, and has the application admit it if it is from a client.
func decode[M any](app Application[M], run *wire.Run, from *Client) ([]M, error) {
	bodies := make([]M, len(run.Messages))
	for i, raw := range run.Messages {
		if len(raw) > wire.MaxMessage {
			return nil, transport.Refuse(wire.Code_CODE_LIMIT,
				"a message has %d bytes: the message size limit is %d", len(raw), wire.MaxMessage)
		}
		var err error
		if bodies[i], err = app.Decode(raw); err != nil {
			return nil, transport.RefusalFor(err, wire.Code_CODE_MALFORMED)
		}
		if from == nil {
			continue
		}
		if err := app.Admit(*from, bodies[i]); err != nil {
			return nil, transport.RefusalFor(err, wire.Code_CODE_FORBIDDEN)
		}
	}
	return bodies, nil
}

// receive takes one frame. client is nil for a peer, whose connection carries
// Raft too, and so outlives a refused forward.
func (m *Member[M]) receive(s *session, client *Client, up *wire.Up) error {
	bodies := make([][]M, len(up.Runs))
	for i, run := range up.Runs {
		if client != nil {
			run.Sender = uint64(client.Sender)
		}
		var err error
		if bodies[i], err = decode(m.app, run, client); err != nil && client != nil {
			return err
		}
	}
	m.lock()
	defer m.unlock()
	if m.ctx.Err() != nil {
		return errClosed
	}
	for i, run := range up.Runs {
		if bodies[i] == nil {
			continue
		}
		m.precedeLocked(bodies[i])
		if err := m.held.add(run, bodies[i], m.nowLocked(), m.reign != nil); err != nil && client != nil {
			return err
		}
	}
	var delivered uint64
	if client != nil {
		for _, payload := range up.Direct {
			if err := m.app.Direct(*client, payload); err != nil {
				return transport.RefusalFor(err, wire.Code_CODE_FORBIDDEN)
			}
		}
		delivered = m.replica.tracker.Delivered(client.Sender)
	}
	if up.Ping != nil {
		return m.sessions.pinged(s, up, delivered)
	}
	return nil
}

// precedeLocked lets a leader's application put its own messages ahead of bodies.
func (m *Member[M]) precedeLocked(bodies []M) {
	if app, ok := m.app.(Preceder[M]); ok && m.reign != nil {
		for _, body := range bodies {
			if payload := app.Precede(body); payload != nil {
				_ = m.submitLocked(payload) // fails only past the member's own window
			}
		}
	}
}

// housekeep does what goes by the clock, and never waits.
func (m *Member[M]) housekeep() {
	var forwardedOn *transport.Conn
	for ok := true; ok; ok = wait.Sleep(m.ctx, transport.PingInterval) {
		servers := m.servers()
		m.peers.follow(servers)
		m.moves.review(servers)
		m.sessions.forgetDeparted()
		_, leader := m.raft.LeaderWithID()
		// While a slow path has not taken the last forwards, no more are made.
		conn, drained := m.peers.wayTo(string(leader))
		if runs := m.review(string(leader), drained, conn != forwardedOn); drained {
			m.peers.forward(conn, runs)
			forwardedOn = conn
		}
	}
}

// review returns what should be forwarded to the leader.
func (m *Member[M]) review(leader string, mayForward, anew bool) (stalled []*wire.Run) {
	m.lock()
	defer m.unlock()
	if mayForward && m.reign == nil {
		stalled = m.held.stalled(anew)
	}
	m.held.review(m.sessions.connected, m.replica.stamp, m.reign != nil)
	m.peers.observe(leader, m.replica.index)
	m.upgradeLocked()
	return stalled
}

// Reply sends a direct message to a sender, if it is connected to this member.
// It never blocks, and may be called from the application's callbacks. Delivery
// is not assured. The payload must not be changed afterwards.
func (m *Member[M]) Reply(to optdelivery.Sender, payload []byte) {
	if tap, ok := m.config.PacketConn.(interface{ Replied(payload []byte) }); ok {
		tap.Replied(payload) // a simulated machine, whose checker judges every answer
	}
	m.sessions.reply(to, payload)
}
