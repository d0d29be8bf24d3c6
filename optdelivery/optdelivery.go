// Package optdelivery delivers each message twice: optimistically when it
// arrives, and definitively once a group has agreed on its place in the order.
// An application can start on a message at opt-delivery, and so hide the time
// that agreement takes.
//
//	Receive ──▶ OptDeliver ──▶ held ──▶ Commit ──▶ DefDeliver
//	                            │
//	                            └─ the order differs ──▶ TakeBack, OptDeliver again
//
// A [Tracker] does the bookkeeping for one member of the group. It does no I/O,
// reads no clock and is not safe for concurrent use.
//
// Each sender numbers its messages from 1, and they are delivered in that order
// with no gaps. One number for each sender is thus enough to spot duplicates.
package optdelivery

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Sender identifies one life of a sending process.
type Sender uint64

// Message is a body with its place in its sender's sequence.
type Message[M any] struct {
	Sender Sender
	Seq    uint64
	// Stamp is the group's time. At opt-delivery it is an estimate.
	Stamp time.Duration
	Body  M
}

// Handler is the application. It must not call back into the Tracker.
type Handler[M any] interface {
	// OptDeliver announces a guess: that m will be def-delivered straight after
	// the messages that were opt-delivered before it.
	OptDeliver(m Message[M])

	// DefDeliver is called once for each message, in the same order on every
	// member. m need not have been opt-delivered.
	DefDeliver(m Message[M])

	// TakeBack says that the guess was wrong: forget every message that was
	// opt-delivered and not def-delivered. If it returns true, those still held
	// are opt-delivered again. If it returns false, there are no opt-deliveries
	// until [Tracker.Restart] asks again.
	TakeBack() (guessAgain bool)
}

// Progress is how far one sender's messages have been def-delivered. It is the
// only part of a Tracker that belongs in a snapshot.
type Progress struct {
	Sender Sender
	Seq    uint64        // the last message
	Stamp  time.Duration // when it was delivered
}

// Tracker holds messages between their two deliveries.
type Tracker[M any] struct {
	handler   Handler[M]
	delivered map[Sender]Progress
	held      map[Sender][]held[M] // consecutive numbers
	arrivals  uint64               // counts the messages ever held

	guessing bool
	guess    []place // opt-delivered and not yet def-delivered, in order
	wrong    bool    // guess was contradicted; TakeBack is due
}

type place struct {
	sender Sender
	seq    uint64
}

type held[M any] struct {
	Message[M]
	arrival uint64
}

// New returns an empty Tracker that delivers to h.
func New[M any](h Handler[M]) *Tracker[M] {
	return &Tracker[M]{handler: h, delivered: map[Sender]Progress{}, held: map[Sender][]held[M]{}, guessing: true}
}

// Next returns the lowest number of s that is neither held nor def-delivered.
func (t *Tracker[M]) Next(s Sender) uint64 {
	if q := t.held[s]; len(q) > 0 {
		return q[len(q)-1].Seq + 1
	}
	return t.Delivered(s) + 1
}

// Delivered returns the number of the last def-delivered message of s.
func (t *Tracker[M]) Delivered(s Sender) uint64 { return t.delivered[s].Seq }

// Receive holds and opt-delivers m, unless it is a duplicate. A sender skips
// only numbers that the group has def-delivered, perhaps ahead of this member,
// so messages held from before a gap are dropped.
func (t *Tracker[M]) Receive(m Message[M]) (fresh bool) {
	next := t.Next(m.Sender)
	if m.Seq < next {
		return false
	}
	if m.Seq > next {
		t.Drop(m.Sender, m.Seq-1, m.Stamp)
	}
	t.arrivals++
	t.held[m.Sender] = append(t.held[m.Sender], held[M]{m, t.arrivals})
	t.optDeliver(m)
	return true
}

func (t *Tracker[M]) optDeliver(m Message[M]) {
	if t.guessing {
		t.guess = append(t.guess, place{m.Sender, m.Seq})
		t.handler.OptDeliver(m)
	}
}

// Body returns a held message's body, which saves decoding it again for Commit.
func (t *Tracker[M]) Body(s Sender, seq uint64) (body M, ok bool) {
	if q := t.held[s]; len(q) > 0 && seq >= q[0].Seq && seq-q[0].Seq < uint64(len(q)) {
		return q[seq-q[0].Seq].Body, true
	}
	return body, false
}

// Commit def-delivers, in the agreed order, those of ms that are not duplicates.
func (t *Tracker[M]) Commit(ms ...Message[M]) {
	var now time.Duration
	for _, m := range ms {
		now = max(now, m.Stamp)
		if m.Seq <= t.Delivered(m.Sender) {
			continue
		}
		t.delivered[m.Sender] = Progress{m.Sender, m.Seq, m.Stamp}
		t.release(m.Sender, m.Seq)
		if len(t.guess) > 0 && t.guess[0] == (place{m.Sender, m.Seq}) {
			t.guess = t.guess[1:]
		} else if t.guessing {
			t.wrong = true
		}
		t.handler.DefDeliver(m)
	}
	if t.wrong {
		t.Restart(now)
	}
}

// Drop stops holding the messages of s up to and including seq.
func (t *Tracker[M]) Drop(s Sender, seq uint64, now time.Duration) {
	if t.release(s, seq) && t.guessing {
		t.Restart(now)
	}
}

func (t *Tracker[M]) release(s Sender, seq uint64) bool {
	q := t.held[s]
	if len(q) == 0 || seq < q[0].Seq {
		return false
	}
	if n := seq - q[0].Seq; n < uint64(len(q)-1) {
		clear(q[:n+1])
		t.held[s] = q[n+1:]
	} else {
		delete(t.held, s)
	}
	return true
}

// Restart takes the guess back and, if the handler wants, makes a new one: the
// held messages in the order of [Tracker.Held], all stamped now.
func (t *Tracker[M]) Restart(now time.Duration) {
	t.guess, t.wrong = nil, false
	if t.guessing = t.handler.TakeBack(); t.guessing {
		for _, m := range t.Held() {
			m.Stamp = now
			t.optDeliver(m)
		}
	}
}

// Held returns the messages that await def-delivery, in order of arrival.
func (t *Tracker[M]) Held() []Message[M] {
	all := slices.Concat(slices.Collect(maps.Values(t.held))...)
	slices.SortFunc(all, func(a, b held[M]) int { return cmp.Compare(a.arrival, b.arrival) })
	ms := make([]Message[M], len(all))
	for i, h := range all {
		ms[i] = h.Message
	}
	return ms
}

// Forget drops the progress of senders with no def-delivery since before. A
// message that such a sender repeats is then delivered a second time. Every
// member must call it at the same place in the agreed order.
func (t *Tracker[M]) Forget(before time.Duration) {
	maps.DeleteFunc(t.delivered, func(_ Sender, p Progress) bool { return p.Stamp < before })
}

// Snapshot returns the progress of every sender, ordered by sender.
func (t *Tracker[M]) Snapshot() []Progress {
	return slices.SortedFunc(maps.Values(t.delivered), func(a, b Progress) int { return cmp.Compare(a.Sender, b.Sender) })
}

// Restore replaces the progress with a snapshot's, and restarts the guess.
func (t *Tracker[M]) Restore(snapshot []Progress, now time.Duration) {
	clear(t.delivered)
	for _, p := range snapshot {
		t.delivered[p.Sender] = p
		t.release(p.Sender, p.Seq)
	}
	t.Restart(now)
}
