package participantlib

import (
	"slices"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// receive takes one frame from a member. It decodes a few notices at a time, so that
// Client.mu is neither held for long nor taken for each.
func (c *Client) receive(payloads [][]byte) {
	for chunk := range slices.Chunk(payloads, noticesAtOnce) {
		var buffer [noticesAtOnce]notice
		notices := buffer[:0]
		for _, payload := range chunk {
			if n, err := decodeNotice(payload); err != nil {
				c.config.Logger.Warn().Err(err).Msg("malformed notice from a member")
			} else {
				notices = append(notices, n)
			}
		}
		for _, l := range c.take(notices) {
			l.Lend()
		}
	}
}

const noticesAtOnce = 32

// notice is a direct message from a member. Each of its parts is optional.
type notice struct {
	txn.Notice
	aboutTxn bool
	standing *wire.Standing
	presence *wire.Presence
}

func decodeNotice(payload []byte) (n notice, err error) {
	var w wire.Notice
	if err := w.UnmarshalVT(payload); err != nil {
		return n, err
	}
	n = notice{aboutTxn: len(w.Txn) > 0, standing: w.Standing, presence: w.Presence}
	if n.aboutTxn {
		n.Notice, err = txn.DecodeNotice(&w)
	}
	return n, err
}

// take acts on notices, and returns the branches that should lend.
func (c *Client) take(notices []notice) (lenders []Lender) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sender == nil {
		return nil
	}
	for i := range notices {
		n := &notices[i]
		if p := c.participants[n.standing.GetParticipant()]; p != nil && p.store == n.standing.Store {
			p.hearStandingLocked(n.standing)
		}
		c.hearPresenceLocked(n.presence)
		if n.Prepare != nil {
			c.prepare(n.Txn, n.Prepare, n.DryRun)
		} else if n.aboutTxn {
			lenders = c.hear(n.Txn, n.Answer, lenders)
		}
	}
	return lenders
}

// hear takes an answer, and appends the branches that should lend.
func (c *Client) hear(id txn.ID, a txn.Answer, lenders []Lender) []Lender {
	if a.Verdict <= txn.Pending || a.Verdict > txn.InDoubt {
		return lenders // from a newer version, and no outcome
	}
	s := c.txns[id]
	if a.Verdict == txn.Aborted && (s == nil || !s.slot) {
		c.aborted[id] = Reason(a.Reason)
		c.wakeSweepLocked()
	}
	if s == nil {
		return lenders
	}
	newlyInDoubt := a.Verdict == txn.InDoubt && s.answer.Verdict == txn.Pending
	if newlyInDoubt {
		s.timesInDoubt++
	}
	// A member that is further on may have forgotten what another still tells.
	if a.Verdict != txn.OptCommitted && (!s.answer.Final() || a.Verdict == txn.Committed && !s.answer.Applied) {
		s.answer = a
	} else if a.Verdict == txn.Forgotten && s.answer.Verdict == txn.Committed {
		s.answer.Applied = true
	}
	for _, b := range s.branches {
		if a.Final() && b.machine.State == branch.Voted {
			b.learnFrom(a)
		}
		actions := b.machine.Hear(a)
		if l, ok := b.work.(Lender); ok && actions&branch.Lend != 0 {
			lenders = append(lenders, l)
		}
		if newlyInDoubt && b.machine.State == branch.Voted {
			b.participant.reportDoubt(b.ID())
		}
		b.act(actions, 0, nil)
	}
	for _, w := range s.watchers {
		if w.tx != nil && w.tx.phase == open && a.Verdict == txn.Aborted && w.tx.failure == nil {
			w.tx.failure = &AbortError{ID: ID(id), Reason: Reason(a.Reason)}
		}
	}
	s.wakeReady()
	s.endTurn()
	return lenders
}
