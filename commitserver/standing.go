package commitserver

import (
	"maps"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// A process that serves a store asks the leader for the store's standing four times
// a second, and scans the store, but only while there may be something to recover.
// Otherwise it sleeps, and the leader wakes it: when a commit stays owed, when the
// store is retired, or when another process of the participant is at work, since
// that one may die and leave a prepared branch of which the cluster knows nothing.

const (
	// resendAfter leaves a branch's own process time to acknowledge a commit.
	resendAfter = 500 * time.Millisecond
	// wakeAfter is the silence after which a process is taken to be asleep.
	wakeAfter = 400 * time.Millisecond
	// subscriptionLife is well beyond the pause between a sleeper's queries.
	subscriptionLife = 20 * time.Second
	// assumedBusy is for a process that does not say when it is at work.
	assumedBusy = 10 * time.Second
)

// maxOwed is the number of commits that one participant may owe. Past it, the leader
// aborts its new writes. It is no rule of the log: the aborts are logged.
var maxOwed = 100_000

// subscription is what one member has heard from the processes of a bound store. It
// is not replicated: a new leader is told again.
type subscription struct {
	store     uint64
	busyUntil time.Duration // cluster time after which none of them has a branch to prepare
	sleepers  map[optdelivery.Sender]*sleeper
}

type sleeper struct {
	asked time.Time // its last query
	told  time.Time // the last standing sent to it; not before asked
}

// subscribeLocked notes a query from a process of a bound store.
func (r *rules) subscribeLocked(from optdelivery.Sender, q *wire.Query) {
	s := r.subscriptions[q.Participant]
	if s == nil || s.store != q.Store {
		s = &subscription{store: q.Store, sleepers: map[optdelivery.Sender]*sleeper{}}
		r.subscriptions[q.Participant] = s
	}
	now := r.nowLocked()
	if !q.Subscribe {
		s.busyUntil = max(s.busyUntil, now+assumedBusy)
		return
	}
	s.busyUntil = max(s.busyUntil, min(time.Duration(q.BusyUntil), now+txn.MaxAhead))
	s.sleepers[from] = &sleeper{asked: time.Now(), told: time.Now()}
}

// standingLocked leaves out the owed commits.
func (r *rules) standingLocked(participant string, store uint64) *wire.Standing {
	standing := &wire.Standing{Participant: participant, Store: store, Binding: r.decided.Binding(participant, store)}
	if s := r.subscriptions[participant]; s != nil && s.store == store {
		standing.Subscribed, standing.BusyUntil = true, int64(s.busyUntil)
		standing.Behind = r.decided.CountOwed(participant) >= maxOwed
	}
	return standing
}

// wakeSleepers has a leader wake those who have something to do.
func (r *rules) wakeSleepers() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.leading {
		return
	}
	clock, now := time.Now(), r.nowLocked()
	for participant, s := range r.subscriptions {
		if s.busyUntil <= now && len(r.decided.Owed(participant, resendAfter, 1)) == 0 &&
			r.decided.Binding(participant, s.store) == wire.Binding_BINDING_BOUND {
			continue
		}
		for to, p := range s.sleepers {
			if clock.Sub(p.told) >= wakeAfter {
				standing := r.standingLocked(participant, s.store)
				standing.BusyUntil, p.told = int64(max(s.busyUntil, now+resendAfter)), clock
				r.member.Reply(to, wire.Append(nil, &wire.Notice{Standing: standing}))
			}
		}
	}
}

// expireSubscriptions forgets the processes that have stopped asking.
func (r *rules) expireSubscriptions() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clock, now := time.Now(), r.nowLocked()
	maps.DeleteFunc(r.subscriptions, func(_ string, s *subscription) bool {
		maps.DeleteFunc(s.sleepers, func(_ optdelivery.Sender, p *sleeper) bool {
			return clock.Sub(p.asked) > subscriptionLife
		})
		return len(s.sleepers) == 0 && s.busyUntil <= now
	})
}

// Precede aborts a write at a store that owes too much, ahead of its vote.
func (r *rules) Precede(c *txn.Command) []byte {
	if !c.IsVote() || !c.Wrote {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.decided.CountOwed(c.Participant) < maxOwed {
		return nil
	}
	r.warnings.Warn().Str("participant", c.Participant).Int("limit", maxOwed).
		Msg("aborting the writes of a participant that has its limit of commits not reported applied")
	return (&txn.Command{Op: txn.OpAbort, Txn: c.Txn, Reason: txn.StoreBehind, Branches: c.Branches}).Encode()
}
