package participantlib

import (
	"math/rand/v2"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

// A participant scans its store, and asks the leader for its standing, often while
// there may be something to recover, and seldom otherwise. The leader wakes it by a
// standing that it has not asked for: see package commitserver.

const (
	scanInterval = 250 * time.Millisecond
	// idleInterval stays below the silence after which a store can be retired.
	idleInterval = 7 * time.Second
	// afterWork allows for a prepare that was under way at the deadline.
	afterWork = 3 * time.Second
	// announceAhead spares a message to every member for each new branch.
	announceAhead = time.Second
	// answerLimit keeps queries from piling up answers on a slow path.
	answerLimit = 2 * time.Second
)

// standing is what a participant and the leader have told each other. Client.mu guards it.
type standing struct {
	latest     *wire.Standing // until recovery takes it
	askedAt    time.Time      // zero unless an answer is due
	subscribed bool           // the present leader will wake this process
	behind     bool           // the leader aborts the store's writes

	announced time.Duration // cluster time; no branch opened here has a later deadline
	busyUntil time.Duration // the same for all the participant's processes; not before announced
}

func (p *participant) queryLocked() []byte {
	q := &wire.Query{Participant: p.name, Store: p.store, Subscribe: true, BusyUntil: int64(p.standing.announced)}
	return wire.Append(nil, q)
}

// announceLocked comes before a branch is opened. It has the participant's other
// processes woken, so that they find the branch if this one dies.
func (p *participant) announceLocked(deadline time.Duration) {
	if s := &p.standing; deadline > s.announced {
		s.announced = deadline + announceAhead
		s.busyUntil = max(s.busyUntil, s.announced)
		p.client.sender.Tell(p.queryLocked()) // any member may be the leader by then
		p.wake.Raise()
	}
}

func (p *participant) askStanding() {
	p.client.mu.Lock()
	defer p.client.mu.Unlock()
	if time.Since(p.standing.askedAt) >= answerLimit {
		p.standing.askedAt = time.Now()
		p.client.sender.TellLeader(p.queryLocked())
	}
}

// subscribeLocked asks a leader that may not know this process yet.
func (p *participant) subscribeLocked() {
	if p.store == 0 {
		return // its label has not been read yet, so the answer would be about another store
	}
	p.standing.subscribed, p.standing.askedAt = false, time.Now()
	p.client.sender.TellLeader(p.queryLocked())
}

func (p *participant) hearStandingLocked(w *wire.Standing) {
	s := &p.standing
	s.latest, s.askedAt, s.subscribed, s.behind = w, time.Time{}, w.Subscribed, w.Behind
	s.busyUntil = max(s.busyUntil, time.Duration(w.BusyUntil))
	if len(w.Owed) > 0 || w.Behind {
		now, _ := p.client.sender.Now()
		s.busyUntil = max(s.busyUntil, now)
	}
	if w.Binding == wire.Binding_BINDING_RETIRED && p.refusal == nil {
		p.refusal = refusal(w.Binding)
		p.log.Error().Err(p.refusal).Msg("the cluster refuses this store")
	}
	p.wake.Raise()
}

func (p *participant) takeStanding() (latest *wire.Standing) {
	p.client.mu.Lock()
	defer p.client.mu.Unlock()
	latest, p.standing.latest = p.standing.latest, nil
	return latest
}

// maySleep reports whether the cluster has nothing for this process, and will say when it has.
func (p *participant) maySleep() bool {
	now, _ := p.client.sender.Now()
	p.client.mu.Lock()
	defer p.client.mu.Unlock()
	return p.refusal != nil || p.standing.subscribed && now > p.standing.busyUntil+afterWork
}

// idlePause varies, so that a fleet that started together spreads out.
func idlePause() time.Duration { return idleInterval - rand.N(time.Second) }
