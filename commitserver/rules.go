package commitserver

import (
	"io"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/decide"
	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

// rules is the multicast application: a shell around the decision machines. Its
// mutex is taken after the member's, so no other method of the member than Reply
// and Connected may be called under it.
type rules struct {
	member *member.Member[*txn.Command] // nil during offline recovery

	mu         sync.Mutex
	decided    *decide.Machine
	ahead      *decide.Machine // nil unless leading
	leading    bool
	since      time.Duration // cluster time when leading began
	advancedAt time.Time     // when decided was last told the time
	recipients []txn.Process
	tally      tally
}

func newRules() *rules {
	return &rules{decided: decide.New(), tally: tally{announced: map[txn.ID]time.Time{}}}
}

func (r *rules) Decode(payload []byte) (*txn.Command, error) { return txn.DecodeCommand(payload) }

func (r *rules) Lead(leading bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.leading, r.since, r.advancedAt = leading, r.decided.Summary().Now, time.Now()
	r.tally.live = r.tally.live || leading
}

// TakeBack has nobody to tell: an opt-commit promises nothing, and a branch that
// lent its locks learns the real outcome like any other.
func (r *rules) TakeBack() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ahead = nil
	clear(r.tally.announced)
	if r.leading {
		r.ahead = r.decided.Ahead()
		_, prepares := r.ahead.Overdue(r.since, decide.Patience{Since: r.since, VoteTimeout: time.Hour})
		r.send(prepares)
	}
	return r.leading
}

func (r *rules) OptDeliver(m optdelivery.Message[*txn.Command]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ahead != nil {
		r.send(r.ahead.Apply(m.Stamp, txn.Process(m.Sender), m.Body))
	}
}

func (r *rules) DefDeliver(m optdelivery.Message[*txn.Command]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.send(r.decided.Apply(m.Stamp, txn.Process(m.Sender), m.Body))
}

func (r *rules) Advance(now time.Duration, gap bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if gap {
		r.decided.Leap(now)
	}
	if r.ahead != nil {
		r.send(r.ahead.Advance(now))
	}
	r.send(r.decided.Advance(now))
	r.advancedAt = time.Now()
}

// send counts effects and, on a leader, sends them. Whoever misses a notice asks.
func (r *rules) send(effects []decide.Effect) {
	r.tally.count(effects)
	if r.ahead == nil {
		return
	}
	for i := range effects {
		e := &effects[i]
		if e.Decided {
			r.ahead.Confirm(e.Txn)
		}
		payload := e.Encode()
		r.recipients = e.Recipients(r.recipients[:0])
		for _, p := range r.recipients {
			r.member.Reply(optdelivery.Sender(p), payload)
		}
	}
}

func (r *rules) Snapshot() io.WriterTo {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.decided.Snapshot()
}

func (r *rules) Restore(in io.Reader) error {
	restored, err := decide.Restore(in)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.decided, r.ahead = restored, nil
	return nil
}
