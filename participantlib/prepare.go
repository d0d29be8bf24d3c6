package participantlib

import (
	"slices"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// prepare closes this process's branches of a transaction.
func (c *Client) prepare(id txn.ID, list []txn.Branch, dryRun bool) {
	s := c.txns[id]
	if !branch.Accounted(list, c.process, s.machine) {
		// If this is a late repeat, the request is moot.
		c.offer(&txn.Command{Op: txn.OpAbort, Txn: id, Reason: txn.Reason(c.whyUnaccounted(id)), Branches: list})
		return
	}
	if s == nil {
		return
	}
	for _, b := range s.branches {
		if b.machine.State != branch.Working {
			continue
		}
		b.list, b.dryRun, b.tallies = list, dryRun, b.talliesIn(list)
		if txn.Find(list, b.id.Nonce) >= 0 && b.splitIn(list) {
			err := splitError{b.participant.name}
			b.participant.warn(err, "a transaction is refused")
			b.act(b.machine.Fail(), ReasonRefused, err)
		} else {
			b.act(b.machine.Prepare(list), ReasonRefused, errStillWorking)
		}
	}
}

// willVoteWith reports whether a listed branch in this process has yet to prepare.
func (s *state) willVoteWith(list []txn.Branch) bool {
	return slices.ContainsFunc(s.branches, func(b *Branch) bool {
		return b.machine.State == branch.Working && txn.Find(list, b.id.Nonce) >= 0
	})
}

func (s *state) machine(nonce uint64) *branch.Machine {
	if b := s.find(nonce); b != nil {
		return &b.machine
	}
	return nil
}

// whyUnaccounted tells a branch that has rolled back from one with an unlisted visit.
func (c *Client) whyUnaccounted(id txn.ID) Reason {
	if reason, known := c.aborted[id]; known {
		return reason
	}
	if s := c.txns[id]; s != nil && slices.ContainsFunc(s.branches, func(b *Branch) bool { return len(b.users) > 1 }) {
		return ReasonReceiptMissing
	}
	return ReasonProcessGone
}

// talliesIn returns the tallies of b's participant, in a list that is accounted for.
func (b *Branch) talliesIn(list []txn.Branch) (nonces []uint64) {
	p := b.participant
	for _, e := range list {
		if e.Process == p.client.process && e.Participant == p.name && b.tx.state.find(e.Nonce) == nil {
			nonces = append(nonces, e.Nonce)
		}
	}
	return nonces
}

// splitIn reports whether the list has a second branch at b's participant that b's
// visits forbid, and that the callers could not refuse: one in this process, or any
// if a caller was of the first version, which drops the notes of a receipt.
func (b *Branch) splitIn(list []txn.Branch) bool {
	p := b.participant
	return slices.ContainsFunc(list, func(e txn.Branch) bool {
		if e.Participant != p.name || e.Nonce == b.id.Nonce {
			return false
		}
		if e.Process != p.client.process {
			return slices.ContainsFunc(b.users, func(tx *Tx) bool { return tx.sharing == required && tx.initiator == 0 })
		}
		other := b.tx.state.find(e.Nonce)
		return other != nil && forbidden(b.sharing, other.sharing)
	})
}
