package sender

import (
	"errors"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/core/history"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// ErrRestored means that the group's log lacks entries that it once had, as when
// old copies of its directories are put back. The sender heeds no member until the
// true directories are back, or the group has been recovered from a disaster.
var ErrRestored = errors.New("the cluster has lost part of its log: was it restored from an older copy?")

// Position names an entry of the group's log. The zero value names none.
type Position struct {
	// Reign is a random number below 4,096 that the entry's leader chose.
	Reign uint16
	// Stamp is the entry's. It may be rounded down by up to 100 ms.
	Stamp time.Duration
}

// Position returns the latest entry that a member has shown to be def-delivered.
func (s *Sender) Position() Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Position(s.seen)
}

// Holds reports whether a member has shown that its log has p, which some sender once
// got from [Sender.Position]. If one has shown that p is lost, the error wraps
// [ErrRestored]. If neither is known yet, ask again later.
//
// after is 0, or the number of a message sent since p was known. A log that has that
// message must have p. Otherwise a loss shows only once cluster time has passed p.
func (s *Sender) Holds(p Position, after uint64) (holds bool, err error) {
	if p.Reign == 0 {
		return true, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.links {
		if !l.open || !l.log.heeded {
			continue
		} else if l.log.history == nil {
			return true, nil // an earlier release, which can prove nothing
		}
		switch l.log.history.Judge(history.Position(p), after != 0 && l.log.delivered >= after) {
		case history.Holds:
			return true, nil
		case history.Lost:
			err = lostError(l, history.Position(p))
		case history.Behind:
		}
	}
	return false, err
}

func lostError(l *link, p history.Position) error {
	return fmt.Errorf("%w The member at %s lacks the entry of cluster time %v",
		ErrRestored, l.addr, p.Stamp.Round(time.Millisecond))
}

// Err returns an error that wraps [ErrRestored] while the members lack an entry that
// this sender has seen.
func (s *Sender) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.restored
}

// memberLog is what one connection has shown of its member's log.
type memberLog struct {
	history   *history.History // nil before the first status, and if the member sends none
	owed      history.Position // the member is not heeded until its log holds this
	heeded    bool
	delivered uint64 // the sender's messages that history covers

	// The member led this reign, if not 0, when its clock showed after. Its
	// entries with later stamps were written when owed was already
	// committed, so a true log has that before them.
	reign uint16
	after time.Duration
}

func (g *memberLog) judge(p history.Position) history.Verdict {
	if g.history == nil {
		return history.Holds
	}
	last := g.history.Last()
	return g.history.Judge(p, g.reign != 0 && last.Reign == g.reign && last.Stamp > g.after)
}

func (g *memberLog) update(status *wire.Status) {
	stamp := time.Duration(status.Stamp)
	if status.History != nil {
		h := history.Decode(status.History)
		g.history = &h
	} else if g.history != nil && stamp > g.history.Last().Stamp {
		g.history.Append(history.Position{Reign: g.history.Last().Reign, Stamp: stamp})
	}
	if status.Leading && g.reign != uint16(status.Reign) && g.judge(g.owed) != history.Lost {
		g.reign, g.after = uint16(status.Reign), stamp+time.Duration(status.StampAge)
	}
}

// vetLocked decides from a status whether the link's member may be heeded.
func (l *link) vetLocked(status *wire.Status) error {
	s, log := l.s, &l.log
	log.update(status)
	if log.history == nil { // an earlier release, which can prove nothing
		log.heeded = s.restored == nil
		return nil
	}
	if !log.heeded {
		verdict := log.judge(log.owed)
		if verdict == history.Lost {
			return s.loseLocked(l, log.owed)
		} else if log.heeded = verdict == history.Holds; !log.heeded {
			return nil
		}
		l.wake.Raise() // its messages may have been held back
	}
	if last := log.history.Last(); last.Reign != 0 && last.Stamp > s.seen.Stamp {
		s.seen = last
	}
	if status.Ready && s.restored != nil {
		s.restored = nil
		s.config.Logger.Info().Str("member", l.addr).Msg("the cluster's log is whole again, or has been recovered")
	}
	return nil
}

func (s *Sender) loseLocked(l *link, p history.Position) error {
	if s.restored == nil {
		s.restored = lostError(l, p)
		s.config.Logger.Error().Err(s.restored).Msg("this client has stopped: stop the cluster, and recover it")
	}
	s.heard = time.Time{}
	return transport.Refuse(wire.Code_CODE_OTHER_GROUP, "%v", s.restored)
}
