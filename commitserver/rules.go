package commitserver

import (
	"io"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

// rules is the multicast application: a shell around the decision machines. Its
// mutex is taken after the member's, so only those methods of the member may be
// called under it that an application's callbacks may call.
type rules struct {
	member   *member.Member[*txn.Command] // nil during offline recovery
	warnings zerolog.Logger               // for what could be said of every message

	mu            sync.Mutex
	decided       *decide.Machine
	optimistic    *decide.Optimistic // nil unless leading
	leading       bool
	mayWait       bool                     // nobody waits for the def-delivery of the last message opt-delivered
	since         time.Duration            // cluster time when leading began
	advancedAt    time.Time                // when decided was last told the time
	subscriptions map[string]*subscription // by participant
	recipients    []txn.Process            // a buffer
	tally         tally
}

func newRules(log zerolog.Logger) *rules {
	return &rules{
		warnings: log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute}),
		decided:  decide.New(), advancedAt: time.Now(), subscriptions: map[string]*subscription{},
		tally: tally{announced: map[txn.ID]time.Time{}},
	}
}

// nowLocked estimates cluster time.
func (r *rules) nowLocked() time.Duration { return r.decided.Summary().Now + time.Since(r.advancedAt) }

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
	r.optimistic = nil
	clear(r.tally.announced)
	r.tally.stampedAt = time.Time{}
	if r.leading {
		r.optimistic = r.decided.Optimistic()
		_, prepares := r.optimistic.Overdue(r.since, decide.Patience{Since: r.since, VoteTimeout: time.Hour})
		r.sendLocked(prepares)
	}
	return r.leading
}

func (r *rules) OptDeliver(m optdelivery.Message[*txn.Command]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.optimistic != nil {
		r.tally.stamped(m.Stamp)
		r.sendLocked(r.optimistic.Apply(m.Stamp, txn.Process(m.Sender), m.Body))
		op := m.Body.Op
		r.mayWait = op == txn.OpApplied || (m.Body.IsVote() || op == txn.OpCommit) && !r.optimistic.Decisive()
	}
}

// MayWait lets a transaction's messages share the log entry of the one that decides it.
func (r *rules) MayWait() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.optimistic != nil && r.mayWait
}

func (r *rules) DefDeliver(m optdelivery.Message[*txn.Command]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sendLocked(r.decided.Apply(m.Stamp, txn.Process(m.Sender), m.Body))
}

func (r *rules) Advance(now time.Duration, gap bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if gap {
		r.decided.Leap(now)
	}
	if r.optimistic != nil {
		r.sendLocked(r.optimistic.Advance(now))
	}
	r.sendLocked(r.decided.Advance(now))
	r.advancedAt = time.Now()
}

// sendLocked counts effects and, on a leader, sends them. Whoever misses a notice asks.
func (r *rules) sendLocked(effects []decide.Effect) {
	r.tally.count(effects)
	if r.optimistic == nil {
		return
	}
	for i := range effects {
		e := &effects[i]
		if e.Decided {
			r.optimistic.Confirm(e.Txn)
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
	r.decided, r.optimistic = restored, nil
	return nil
}
