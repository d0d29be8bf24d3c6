package sender

import (
	"context"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// Past either of these, the direct messages for a slow member are dropped.
const (
	maxDirect      = 256
	maxDirectBytes = 256 << 10
)

const followerSpacing = 20 * time.Millisecond

// link is the stream to one target. It implements transport.Link and transport.Thrifty.
type link struct {
	s *Sender
	target
	stop context.CancelFunc
	wake wait.Signal

	// Guarded by s.mu.
	seed    bool // from the configuration, so never dropped
	open    bool
	problem error // why it is not open; nil before the first attempt has ended
	connection
}

// connection is the part of a link that starts anew each time it opens.
type connection struct {
	member      string
	stamp       time.Duration // the member's last
	log         memberLog
	sent        uint64 // the last number written
	floor       uint64 // the last one written
	direct      [][]byte
	directBytes int // the sum of their lengths
}

func (l *link) tellLocked(payload []byte) {
	if l.open && len(l.direct) < maxDirect && l.directBytes < maxDirectBytes && len(payload) <= wire.MaxMessage {
		l.direct, l.directBytes = append(l.direct, payload), l.directBytes+len(payload)
		l.wake.Raise()
	}
}

func (l *link) Idle() bool {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	return l.s.idleLocked()
}

// Spacing batches the copies for followers, which need them only if the leader fails.
func (l *link) Spacing() time.Duration {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	if l.s.leader == nil || l.s.leader == l {
		return 0
	}
	return followerSpacing
}

func (l *link) Hello() *wire.Hello {
	return &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, Group: l.s.Group(), SenderKey: l.s.key, Speaks: wire.Newest}
}

func (l *link) Opened(_ *transport.Conn, w *wire.Welcome) error {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.group != 0 && s.group != w.Group:
		return transport.Refuse(wire.Code_CODE_OTHER_GROUP,
			"this member belongs to cluster %016x, not %016x", w.Group, s.group)
	case l.want != "" && l.want != w.Member:
		return transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "the member there is %s, not %s", w.Member, l.want)
	case s.reachesLocked(w.Member):
		return transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "this member is already connected at another address")
	}
	if l.problem != nil && s.restored == nil {
		s.config.Logger.Info().Str("member", l.addr).Msg("member connected")
	}
	s.group, l.open, l.problem = w.Group, true, nil
	l.connection = connection{member: w.Member, log: memberLog{owed: s.seen}}
	s.seekLocked()
	return nil
}

func (l *link) Fill(up *wire.Up) (more bool) {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if up.Ping != nil {
		up.RosterKnown = s.rosterKnown
	}
	if s.restored != nil && !l.log.heeded {
		return false
	}
	l.sent = max(l.sent, s.delivered)
	unsent := s.window[l.sent-s.delivered:]
	// An idle sender passes on its floor too. A member that is cut off would keep
	// its copies otherwise, and forward them when the group has forgotten them.
	if batch := wire.Batch(unsent); len(batch) > 0 || up.Ping != nil && l.floor < s.delivered {
		up.Runs = []*wire.Run{{First: l.sent + 1, Floor: s.delivered, Messages: batch}}
		l.sent, l.floor = l.sent+uint64(len(batch)), s.delivered
		more = len(batch) < len(unsent)
	}
	if up.Direct = wire.Batch(l.direct); more { // a backlog gets most of a slow path
		up.Direct = wire.Take(l.direct, 1)
	}
	l.direct = l.direct[len(up.Direct):]
	for _, payload := range up.Direct {
		l.directBytes -= len(payload)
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

// learn takes what a frame says of the group, and empties one that is not to be heeded.
func (l *link) learn(down *wire.Down) (rejoined bool, err error) {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if down.Status != nil {
		l.stamp = time.Duration(down.Status.Stamp)
	}
	// After a recovery, a member is heeded only once it has shown that it knows
	// of it. One with no stamp yet may be new, or an old one about to replay its log.
	current := l.stamp >= s.stamp-wire.GapLeap/2
	if !current && l.stamp > 0 {
		err = transport.Refuse(wire.Code_CODE_OTHER_GROUP, "this member is from before the cluster was recovered")
	} else if down.Status != nil {
		err = l.vetLocked(down.Status)
	}
	if err != nil || !current || !l.log.heeded {
		down.Direct = nil
		return false, err
	}
	if down.Status != nil {
		rejoined = l.takeStatusLocked(down.Status)
		l.log.delivered = max(l.log.delivered, down.Delivered) // a member writes the status last
	}
	if down.Delivered > s.delivered {
		n := min(down.Delivered-s.delivered, uint64(len(s.window)))
		for _, payload := range s.window[:n] {
			s.size -= len(payload)
		}
		s.window, s.delivered = s.window[n:], s.delivered+n // not cleared: a slow link may be writing them
		s.notifyLocked()
	}
	return rejoined, nil
}

func (l *link) takeStatusLocked(status *wire.Status) (rejoined bool) {
	s, stamp := l.s, l.stamp
	s.version.Store(max(s.version.Load(), status.InForce))
	if status.Ready {
		if stamp > s.stamp || s.zero.IsZero() || status.Leading && stamp == s.stamp {
			s.stamp, s.zero = stamp, s.endpoint.Now().Add(-stamp-time.Duration(status.StampAge))
		}
		s.heard = time.Now()
		s.notifyLocked()
	}
	// A deposed leader may not know it yet, but its stamps fall behind.
	if status.Leading && (s.leader == nil || stamp >= s.stamp) {
		rejoined, s.leader = s.leader != l, l
	} else if !status.Leading && s.leader == l {
		s.leader = nil
		s.seekLocked()
		for _, other := range s.links {
			other.wake.Raise() // a resting link then pings, and finds out if its member has restarted
		}
	}
	if status.Roster != nil && s.leader == l {
		s.followLocked(status.Roster)
	} else if status.Roster != nil && s.leader == nil {
		s.glimpseLocked(status.Roster)
	}
	return rejoined
}

func (l *link) Closed(err error) {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	news := l.problem == nil || transport.Named(err) && err.Error() != l.problem.Error()
	if news && s.ctx.Err() == nil && s.restored == nil {
		s.config.Logger.Warn().Str("member", l.addr).Err(err).Msg("member not reachable")
	}
	wasOpen := l.open
	l.open, l.connection, l.problem = false, connection{}, err
	if s.leader == l {
		s.leader = nil
	}
	if wasOpen {
		s.rosterKnown = 0 // the member may be listed at another address
		s.seekLocked()
	}
	s.notifyLocked()
}
