package member

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

func (m *Member[M]) accept() {
	for {
		conn, err := m.endpoint.Accept(m.ctx)
		if err != nil {
			m.stop(err)
			return
		}
		m.workers.Go(func() {
			if conn.Claims.Role != certs.RoleMember {
				defer m.clients.Add(-1)
				if m.clients.Add(1) > maxConnections {
					err := transport.Refuse(wire.Code_CODE_LIMIT, "the member has its limit of %d connections", maxConnections)
					conn.Close(err)
					m.callers.refuse(conn.RemoteAddr(), conn.Claims, err)
					return
				}
			}
			m.serve(conn)
		})
	}
}

func (m *Member[M]) serve(conn *transport.Conn) {
	defer conn.Close(nil)
	for {
		stream, err := conn.Accept(m.ctx)
		if err != nil {
			return
		}
		m.workers.Go(func() {
			hello, err := stream.Greet(func(h *wire.Hello) (*wire.Welcome, error) { return m.welcome(conn.Claims, h) })
			switch {
			case err != nil || hello.Purpose == wire.Purpose_PURPOSE_PROBE:
				_ = stream.Close()
			case hello.Purpose == wire.Purpose_PURPOSE_RAFT:
				m.raftNet.Serve(stream)
			default:
				err = m.runSession(conn, stream, hello)
			}
			if transport.Lasting(err) || errors.Is(err, wire.ErrMalformed) {
				m.callers.refuse(conn.RemoteAddr(), conn.Claims, err)
			}
		})
	}
}

func (m *Member[M]) welcome(claims certs.Claims, h *wire.Hello) (*wire.Welcome, error) {
	switch h.Purpose {
	case wire.Purpose_PURPOSE_SEND:
		if len(h.SenderKey) != wire.SenderKeySize {
			return nil, transport.Refuse(wire.Code_CODE_MALFORMED, "a sender's key has %d bytes", wire.SenderKeySize)
		}
	case wire.Purpose_PURPOSE_PEER, wire.Purpose_PURPOSE_RAFT, wire.Purpose_PURPOSE_PROBE:
		if claims.Role != certs.RoleMember || !claims.Allows(nameOf(h.From)) {
			return nil, transport.Refuse(wire.Code_CODE_FORBIDDEN,
				"only members speak Raft, and this certificate is for %s %q", claims.Role, claims.Names)
		}
		if h.Purpose == wire.Purpose_PURPOSE_PROBE {
			return m.describe(), nil
		}
		if h.To != m.self.id {
			return nil, transport.Refuse(wire.Code_CODE_OTHER_MEMBER,
				"this is member %s, not %s: a member whose disk was wiped must be removed and added again", m.self.id, h.To)
		}
		if err := checkSpeaks(h.From, h.Speaks, m.replica.version.Load()); err != nil {
			return nil, err
		}
		if err := m.self.adopt(h.Group); err != nil {
			m.stop(err)
			return nil, err
		}
	default:
		return nil, transport.Refuse(wire.Code_CODE_MALFORMED, "unknown purpose %d", h.Purpose)
	}
	group := m.self.record().Group
	if group == 0 {
		return nil, transport.Refuse(wire.Code_CODE_NOT_READY, "member %s is not part of a cluster yet", m.config.Name)
	}
	if h.Group != group && (h.Group != 0 || h.Purpose != wire.Purpose_PURPOSE_SEND) {
		return nil, transport.Refuse(wire.Code_CODE_OTHER_GROUP, "member %s belongs to cluster %016x, not %016x",
			m.config.Name, group, h.Group)
	}
	if h.Purpose == wire.Purpose_PURPOSE_PEER {
		if err := m.self.checkSighting(h.Seen, nameOf(h.From)); err != nil {
			defer m.stop(fmt.Errorf("%s: %w", m.config.Dir, err))
			return nil, transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "%v", err)
		}
		m.peers.advertises(h.From, h.Advertised)
	}
	return &wire.Welcome{
		Group: group, Member: m.self.id, Speaks: wire.Newest, AllowsRest: h.Purpose == wire.Purpose_PURPOSE_SEND,
	}, nil
}

// runSession serves a sender, or a peer that forwards, until the stream fails.
func (m *Member[M]) runSession(conn *transport.Conn, stream *transport.Stream, hello *wire.Hello) (err error) {
	s := &session{conn: conn, stream: stream, peer: hello.Purpose == wire.Purpose_PURPOSE_PEER, from: hello.From}
	s.wake = wait.NewSignal()
	defer m.callers.add(s, hello)()
	// The caller's pings are behind a large frame, and it would take silence for death.
	stream.Slow = func() { m.sessions.encourage(s) }
	var client *Client
	if s.peer && hello.Dialed == m.config.Advertise {
		m.moves.count(+1)
		defer m.moves.count(-1)
	} else if !s.peer {
		client = &Client{Sender: optdelivery.Sender(wire.Digest(hello.SenderKey)), Claims: conn.Claims}
		defer m.sessions.remove(client.Sender, s)
	}
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	m.workers.Go(func() { m.write(ctx, s) })
	for first := true; err == nil; first = false {
		up := new(wire.Up)
		if err = stream.ReadFrame(up); err != nil {
			break
		}
		// A sender that finds it has reached one member at two addresses hangs
		// up before its first frame, and must not displace its own session.
		if first && client != nil {
			m.sessions.add(client.Sender, s)
		}
		if up.Ping != nil && m.endpoint.Now().After(conn.Claims.NotAfter) {
			err = errors.New("the certificate has expired") // the redial picks up a renewed one
		} else {
			err = m.receive(s, client, up)
		}
	}
	conn.Close(err)
	return err
}

func (m *Member[M]) write(ctx context.Context, s *session) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
			runtime.Gosched() // those who are ready to add to the frame go first
		}
		down, rosterKnown := m.sessions.take(s)
		if asked := down.Status; asked != nil {
			down.Status = m.statusFor(s, rosterKnown)
			down.Status.WantsPing = asked.WantsPing
		} else if len(down.Direct) == 0 && down.Delivered == 0 {
			continue
		}
		if s.stream.WriteFrame(down) != nil {
			s.conn.Close(nil)
			return
		}
	}
}
