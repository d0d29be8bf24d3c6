package sender

import (
	"context"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// maxDirect bounds the direct messages that wait for one slow member.
const maxDirect = 256

// link is the stream to one address. It implements transport.Link.
type link struct {
	s    *Sender
	addr string
	stop context.CancelFunc
	wake transport.Signal

	// Guarded by s.mu.
	seed    bool // from the configuration, so never dropped
	open    bool
	member  string
	stamp   time.Duration // the member's last, on this connection
	sent    uint64        // the last number written on this connection
	floor   uint64        // the last one written on this connection
	direct  [][]byte
	problem error
}

// connect needs s.mu.
func (s *Sender) connect(addr string) *link {
	if l := s.links[addr]; l != nil {
		return l
	}
	ctx, stop := context.WithCancel(s.ctx)
	l := &link{s: s, addr: addr, stop: stop, wake: transport.NewSignal()}
	s.links[addr], s.ordered = l, append(s.ordered, l)
	if ctx.Err() == nil {
		s.running.Go(func() { s.endpoint.Keep(ctx, addr, l, l.wake) })
	}
	return l
}

// follow matches the links to the group's members.
func (s *Sender) follow(roster *wire.Roster) {
	s.roster = roster.Version
	s.ordered = slices.DeleteFunc(s.ordered, func(l *link) bool {
		if l.seed || slices.ContainsFunc(roster.Servers, func(m *wire.Server) bool { return m.Address == l.addr }) {
			return false
		}
		l.stop()
		delete(s.links, l.addr)
		return true
	})
	s.meet(roster)
}

// meet dials the members that it does not reach yet.
func (s *Sender) meet(roster *wire.Roster) {
	for _, m := range roster.Servers {
		if !s.reaches(m.Id) {
			s.connect(m.Address)
		}
	}
}

func (s *Sender) reaches(member string) bool {
	return slices.ContainsFunc(s.ordered, func(l *link) bool { return l.open && l.member == member })
}

func (l *link) tell(payload []byte) {
	if l.open && len(l.direct) < maxDirect && len(payload) <= wire.MaxMessage {
		l.direct = append(l.direct, payload)
		l.wake.Raise()
	}
}

func (l *link) Hello() *wire.Hello {
	return &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, Group: l.s.Group(), SenderKey: l.s.key}
}

func (l *link) Opened(_ *transport.Conn, w *wire.Welcome) error {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.group != 0 && s.group != w.Group {
		return transport.Refuse(wire.Code_CODE_OTHER_GROUP, "this member belongs to cluster %016x, not %016x", w.Group, s.group)
	}
	if s.reaches(w.Member) {
		return transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "this member is already connected at another address")
	}
	if l.problem != nil {
		s.config.Logger.Info().Str("member", l.addr).Msg("member connected")
	}
	s.group, l.open, l.member, l.stamp, l.sent, l.floor, l.problem = w.Group, true, w.Member, 0, 0, 0, nil
	return nil
}

func (l *link) Fill(up *wire.Up) (more bool) {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	l.sent = max(l.sent, s.delivered)
	unsent := s.window[l.sent-s.delivered:]
	// An idle sender passes on its floor too. A member that is cut off would keep
	// its copies otherwise, and forward them when the group has forgotten them.
	if batch := wire.Batch(unsent); len(batch) > 0 || up.Ping != nil && l.floor < s.delivered {
		up.Runs = []*wire.Run{{First: l.sent + 1, Floor: s.delivered, Messages: batch}}
		l.sent, l.floor = l.sent+uint64(len(batch)), s.delivered
		more = len(batch) < len(unsent)
	}
	up.Direct = wire.Batch(l.direct)
	l.direct = l.direct[len(up.Direct):]
	if up.Ping != nil {
		up.RosterKnown = s.roster
	}
	return more || len(l.direct) > 0
}

func (l *link) Receive(down *wire.Down) error {
	rejoined, err := l.learn(down)
	if err != nil {
		return err
	}
	if receive := l.s.config.Receive; receive != nil && len(down.Direct) > 0 {
		receive(down.Direct)
	}
	if rejoined && l.s.config.Rejoined != nil {
		l.s.config.Rejoined()
	}
	return nil
}

func (l *link) learn(down *wire.Down) (rejoined bool, err error) {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if down.Status != nil {
		l.stamp = time.Duration(down.Status.Stamp)
	}
	// After a recovery, a member is heeded only once it has shown that it knows
	// of it. One with no stamp yet may be new, or an old one about to replay its log.
	if l.stamp < s.stamp-wire.GapLeap/2 {
		if down.Direct = nil; l.stamp > 0 {
			err = transport.Refuse(wire.Code_CODE_OTHER_GROUP, "this member is from before the cluster was recovered")
		}
		return false, err
	}
	if status := down.Status; status != nil {
		stamp := l.stamp
		if status.Ready {
			s.heard = time.Now()
			s.notify()
		}
		if status.Ready && (stamp > s.stamp || s.zero.IsZero() || status.Leading && stamp == s.stamp) {
			s.stamp, s.zero = stamp, time.Now().Add(-stamp-time.Duration(status.StampAge))
			s.notify()
		}
		// A deposed leader may not know it yet, but its stamps fall behind.
		if status.Leading && (s.leader == nil || stamp >= s.stamp) {
			rejoined, s.leader = s.leader != l, l
		} else if !status.Leading && s.leader == l {
			s.leader = nil
		}
		if status.Roster != nil && s.leader == l {
			s.follow(status.Roster)
		} else if status.Roster != nil && s.leader == nil {
			// A follower's roster may be out of date, so it only leads to the leader,
			// whose own then drops the links that are not needed.
			s.meet(status.Roster)
			s.roster = 0
		}
	}
	if down.Delivered > s.delivered {
		n := min(down.Delivered-s.delivered, uint64(len(s.window)))
		for _, payload := range s.window[:n] {
			s.size -= len(payload)
		}
		s.window, s.delivered = s.window[n:], s.delivered+n // not cleared: a slow link may be writing them
		s.notify()
	}
	return rejoined, nil
}

func (l *link) Closed(err error) {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() == nil && (l.problem == nil || transport.Lasting(err) && err.Error() != l.problem.Error()) {
		s.config.Logger.Warn().Str("member", l.addr).Err(err).Msg("member not reachable")
	}
	if l.open {
		s.roster = 0 // the member may be listed at another address
	}
	l.open, l.direct, l.problem = false, nil, err
	if s.leader == l {
		s.leader = nil
	}
	s.notify()
}
