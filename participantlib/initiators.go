package participantlib

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// If an initiator dies before Commit, the cluster has not heard of its transaction,
// and nobody would free its guests' locks before the deadline. So a guest that is kept
// waiting asks the members whether they still hear from that process. A wrong
// suspicion is safe: it only requests an abort.

const (
	// One member's "gone" counts only if no other has said "present" for this long,
	trustPresence = time.Second
	// and all have had this long to answer.
	awaitPresence = 400 * time.Millisecond
)

var errInitiatorGone = errors.New("the process that began the transaction is gone")

// presence is what the members have said of one initiator. Client.mu guards it.
type presence struct {
	since         time.Time // it has been asked about at every sweep from then on
	present, gone time.Time // the last such answers
}

func (p *presence) isGone(now time.Time) bool {
	return now.Sub(p.gone) < trustPresence && now.Sub(p.present) >= trustPresence && now.Sub(p.since) >= awaitPresence
}

// hangsOnInitiator reports whether a guest has work that only the initiator can end.
func (s *state) hangsOnInitiator(now time.Time) bool {
	unasked := func(b *Branch) bool { return b.machine.State == branch.Working || b.machine.Early }
	return s.initiator != 0 && s.answer.Verdict == txn.Pending && now.Sub(s.began) >= firstAsk &&
		slices.ContainsFunc(s.branches, unasked)
}

// checkInitiatorsLocked ends the work of those that are gone, and asks about the rest.
func (c *Client) checkInitiatorsLocked(waiting []*state, now time.Time) {
	if len(waiting)+len(c.initiators) == 0 {
		return
	}
	last := c.initiators
	c.initiators = map[uint64]*presence{}
	for _, s := range waiting {
		p := last[s.initiator]
		if p == nil {
			p = &presence{since: now}
		}
		if c.initiators[s.initiator] = p; p.isGone(now) {
			c.endUnvotedLocked(s, ReasonProcessGone, errInitiatorGone)
		}
	}
	for chunk := range slices.Chunk(slices.Collect(maps.Keys(c.initiators)), txn.MaxRefs) {
		c.sender.Tell(wire.Append(nil, &wire.Query{Processes: chunk}))
	}
}

func (c *Client) hearPresenceLocked(w *wire.Presence) {
	for _, process := range w.GetPresent() {
		if p := c.initiators[process]; p != nil {
			p.present = time.Now()
		}
	}
	for _, process := range w.GetGone() {
		if p := c.initiators[process]; p != nil {
			p.gone = time.Now()
		}
	}
}
