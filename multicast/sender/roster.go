package sender

import (
	"context"
	"slices"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/wire"
)

// An address is no proof of who answers there: a name can lead to another member
// until DNS is corrected. So a link keeps whichever member it finds, and the sender
// keeps dialling for each listed member that no link has reached.

// target says what a link dials.
type target struct {
	addr string
	want string // the one member that it accepts; "" for any
}

func (s *Sender) connectLocked(to target) *link {
	if l := s.linkLocked(to); l != nil {
		return l
	}
	ctx, stop := context.WithCancel(s.ctx)
	l := &link{s: s, target: to, stop: stop, wake: wait.NewSignal()}
	s.links = append(s.links, l)
	if ctx.Err() == nil {
		s.running.Go(func() { s.endpoint.Keep(ctx, to.addr, l, l.wake) })
	}
	return l
}

func (s *Sender) linkLocked(to target) *link {
	if i := slices.IndexFunc(s.links, func(l *link) bool { return l.target == to }); i >= 0 {
		return s.links[i]
	}
	return nil
}

func (l *link) leadsTo(m *wire.Server) bool {
	return m.Address == l.addr && (l.want == "" || l.want == m.Id)
}

// followLocked takes the leader's roster, and drops the links that it does not list.
func (s *Sender) followLocked(roster *wire.Roster) {
	s.rosterKnown, s.members = roster.Version, roster.Servers
	s.links = slices.DeleteFunc(s.links, func(l *link) bool {
		if l.seed || slices.ContainsFunc(s.members, l.leadsTo) {
			return false
		}
		l.stop()
		return true
	})
	s.seekLocked()
}

// glimpseLocked takes a follower's roster. That may be out of date, so it only
// leads to the leader, whose own then drops the links that are not needed.
func (s *Sender) glimpseLocked(roster *wire.Roster) {
	s.rosterKnown = 0
	known := len(s.members)
	for _, m := range roster.Servers {
		if !slices.ContainsFunc(s.members, func(k *wire.Server) bool { return k.Id == m.Id && k.Address == m.Address }) {
			s.members = append(slices.Clip(s.members), m)
		}
	}
	if len(s.members) > known {
		s.seekLocked()
	}
}

// seekLocked has the members dialled that are not reached. It follows each change
// of the members, the leader or the open links.
func (s *Sender) seekLocked() {
	for _, m := range s.members {
		if s.unreachedLocked(m) && s.connectLocked(target{addr: m.Address}).open {
			s.connectLocked(target{m.Address, m.Id}) // another member has answered there
		}
	}
	for _, l := range s.links {
		if !l.open {
			l.wake.Raise()
		}
	}
}

func (s *Sender) reachesLocked(member string) bool {
	return slices.ContainsFunc(s.links, func(l *link) bool { return l.open && l.member == member })
}

func (s *Sender) unreachedLocked(m *wire.Server) bool { return !s.reachesLocked(m.Id) }

// Needed spares the handshakes with a member that is connected at another address.
func (l *link) Needed() bool {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.seed { // it may lead to any member, and be the only way to it
		return s.leader == nil || slices.ContainsFunc(s.members, s.unreachedLocked)
	}
	return slices.ContainsFunc(s.members, func(m *wire.Server) bool { return l.leadsTo(m) && s.unreachedLocked(m) })
}
