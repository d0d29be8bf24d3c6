package member

import (
	"maps"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// sessions holds what waits to be written to each connected sender.
type sessions struct {
	began time.Time

	mu       sync.Mutex
	all      map[optdelivery.Sender]*session
	departed map[optdelivery.Sender]time.Time // when those that left just now were last heard
	corked   bool
	dirty    []*session // written to while corked
}

type session struct {
	conn   *transport.Conn
	stream *transport.Stream
	peer   bool   // of another member, and not of a sender
	from   string // the ID of that member
	wake   wait.Signal

	historyKnown uint64 // the version last sent; the writer's own

	// Guarded by sessions.mu.
	outbox      [][]byte
	size        int
	delivered   uint64 // to be reported, if not 0
	wantStatus  bool
	wantPing    bool      // ask for one in that status
	heard       time.Time // its last ping, or the end of its rest
	rosterKnown uint64
	dirty       bool
	stuck       bool
}

func newSessions() *sessions {
	return &sessions{
		began: time.Now(), all: map[optdelivery.Sender]*session{}, departed: map[optdelivery.Sender]time.Time{},
	}
}

// add makes s the sender's session. An older one is left to time out.
func (ss *sessions) add(sender optdelivery.Sender, s *session) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	ss.all[sender], s.heard = s, time.Now()
}

func (ss *sessions) remove(sender optdelivery.Sender, s *session) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ss.all[sender] == s {
		delete(ss.all, sender)
		ss.departed[sender] = s.heard
	}
}

func (ss *sessions) forgetDeparted() {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	maps.DeleteFunc(ss.departed, func(_ optdelivery.Sender, heard time.Time) bool {
		return time.Since(heard) > transport.RestInterval
	})
}

func (ss *sessions) silence(sender optdelivery.Sender) time.Duration {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if s := ss.all[sender]; s != nil {
		if s.stream.Rouse() {
			s.heard, s.wantStatus, s.wantPing = time.Now(), true, true
			ss.touchLocked(s)
		}
		return time.Since(s.heard)
	} else if heard, ok := ss.departed[sender]; ok {
		return time.Since(heard)
	}
	return time.Since(ss.began)
}

func (ss *sessions) connected(sender optdelivery.Sender) bool {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return ss.all[sender] != nil
}

func (ss *sessions) count() int {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return len(ss.all)
}

func (ss *sessions) reply(to optdelivery.Sender, payload []byte) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	s := ss.all[to]
	if s == nil || s.stuck || len(payload) > wire.MaxReply {
		return
	}
	if s.size += len(payload); s.size > maxOutboxBytes {
		s.stuck, s.outbox = true, nil // its reader ends the session
		return
	}
	s.outbox = append(s.outbox, payload)
	ss.touchLocked(s)
}

func (ss *sessions) acknowledge(sender optdelivery.Sender, delivered uint64) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if s := ss.all[sender]; s != nil {
		s.delivered = delivered
		ss.touchLocked(s)
	}
}

// pinged has a status sent to s, or reports that s has stopped reading.
func (ss *sessions) pinged(s *session, ping *wire.Up, delivered uint64) error {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if s.stuck {
		return transport.Refuse(wire.Code_CODE_LIMIT, "unread replies passed the limit of %d bytes", maxOutboxBytes)
	}
	if ping.Resting && !s.peer {
		s.stream.Rest()
	} else {
		s.stream.Rouse()
	}
	s.heard, s.wantStatus, s.rosterKnown, s.delivered = time.Now(), true, ping.RosterKnown, delivered
	ss.touchLocked(s)
	return nil
}

// encourage has a status sent to s, whose bytes are arriving.
func (ss *sessions) encourage(s *session) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	s.heard, s.wantStatus = time.Now(), true
	ss.touchLocked(s)
}

// announce has a status sent to every sender.
func (ss *sessions) announce() {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, s := range ss.all {
		s.wantStatus = true
		ss.touchLocked(s)
	}
}

// take returns the next frame for s. If its status is not nil, it is still to be
// filled in, but for the version of the roster that the sender knows.
func (ss *sessions) take(s *session) (down *wire.Down, rosterKnown uint64) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	down = &wire.Down{Direct: wire.Batch(s.outbox), Delivered: s.delivered}
	if s.wantStatus {
		down.Status = &wire.Status{WantsPing: s.wantPing}
	}
	s.outbox, s.delivered, s.wantStatus, s.wantPing = s.outbox[len(down.Direct):], 0, false, false
	for _, payload := range down.Direct {
		s.size -= len(payload)
	}
	if len(s.outbox) > 0 {
		s.wake.Raise()
	} else {
		s.outbox = nil
	}
	return down, s.rosterKnown
}

func (ss *sessions) touchLocked(s *session) {
	if !ss.corked {
		s.wake.Raise()
	} else if !s.dirty {
		s.dirty, ss.dirty = true, append(ss.dirty, s)
	}
}

func (ss *sessions) cork() {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	ss.corked = true
}

func (ss *sessions) uncork() {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, s := range ss.dirty {
		s.dirty = false
		s.wake.Raise()
	}
	clear(ss.dirty)
	ss.corked, ss.dirty = false, ss.dirty[:0]
}
