package participantlib

import (
	"fmt"

	"github.com/optcommit/optcommit/multicast/sender"
)

// origin is what is known of the log entry that a transaction's ID names. A cluster
// restored from an older copy lacks it, and would presume that the transaction aborted.
// A process that took part in the transaction need not check: its sender has seen that
// entry or a later one, and listens only to members that have it.
type origin struct {
	unproved bool   // no member has shown it, so nothing is asked or requested
	lost     error  // a member has shown that it lacks it; nil unless unproved
	probe    uint64 // the number of a message sent after the ID was known, or 0
}

// vetLocked reports whether the cluster may be asked about a transaction.
func (c *Client) vetLocked(s *state) bool {
	if o := &s.origin; o.unproved {
		holds, lost := c.sender.Holds(sender.Position(s.id.Origin()), o.probe)
		o.unproved, o.lost = !holds, lost
	}
	return !s.origin.unproved
}

// checkOriginsLocked has the participant refuse new work while the cluster has lost the
// origin of one of its prepared branches.
func (r *recovery) checkOriginsLocked() {
	c := r.client
	var lost error
	probed := false
	for _, s := range r.strays {
		o := &s.state.origin
		if c.vetLocked(s.state) {
			continue
		}
		if o.probe == 0 {
			if !probed {
				probed = c.offer(r.binding()) // which changes nothing
			}
			if probed {
				o.probe = c.lastSent
			}
		}
		if o.lost != nil {
			lost = fmt.Errorf("transaction %s is prepared here, but %w", s.state.id, o.lost)
		}
	}
	if lost != nil && r.restored == nil {
		r.log.Error().Err(lost).Msg("this store has stopped: stop the cluster, and recover it")
	}
	r.restored = lost
}
