package decide

import (
	"maps"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// Optimistic is a leader's second machine. It is given the opt-delivered commands,
// so it runs ahead of its base. Its effects are prepares and opt-commits, which
// promise nothing.
type Optimistic struct {
	voting
	base *Machine // never ahead of this one; it keeps all older outcomes

	unconfirmed map[txn.ID]txn.Answer // decided here, and not yet by base
	unsure      map[txn.ID]bool       // base may abort these, so they get no opt-commit
	decisive    bool
}

// Optimistic returns a machine that starts from m's present state. It must be given
// each command and stamp before m is, and be told of m's decisions by Confirm.
func (m *Machine) Optimistic() *Optimistic {
	o := &Optimistic{base: m, unconfirmed: map[txn.ID]txn.Answer{}, unsure: map[txn.ID]bool{}}
	o.voting = voting{
		role: o, now: m.now, open: map[txn.ID]*record{}, stores: maps.Clone(m.stores), retired: maps.Clone(m.retired),
	}
	for _, r := range m.open {
		c := *r
		c.after, c.early, c.borrowers = slices.Clone(r.after), slices.Clone(r.early), nil
		o.insert(&c)
	}
	o.linkBorrowers()
	return o
}

// Apply is [Machine.Apply]. It skips the commands that cannot lead to an opt-commit.
func (o *Optimistic) Apply(now time.Duration, from txn.Process, c *txn.Command) []Effect {
	o.decisive = false
	o.advance(now)
	switch c.Op {
	case txn.OpVote, txn.OpEarlyVote, txn.OpCommit, txn.OpAbort:
		o.count(from, c)
	case txn.OpBind:
		o.bind(c.Participant, c.Store)
	case txn.OpRetire:
		o.retire(c)
	default:
	}
	return o.effects
}

// Decisive reports whether the last command that was applied ended a transaction, or
// asked about one that has ended. Somebody then waits for its def-delivery.
func (o *Optimistic) Decisive() bool { return o.decisive }

// Advance lets cluster time pass.
func (o *Optimistic) Advance(now time.Duration) []Effect {
	o.advance(now)
	return o.effects
}

// Confirm reports that the base has decided id.
func (o *Optimistic) Confirm(id txn.ID) {
	if r := o.open[id]; r != nil { // only if base had forgotten its lender
		o.decide(r, txn.LenderAborted, 0)
	}
	delete(o.unconfirmed, id)
	delete(o.unsure, id)
}

func (o *Optimistic) answer(id txn.ID) txn.Answer {
	if a, ok := o.unconfirmed[id]; ok || o.open[id] != nil {
		return a
	}
	return o.base.remembered(id, o.now)
}

func (o *Optimistic) late(txn.Process, *txn.Command, txn.Answer) { o.decisive = true }

// commitRequested has the branches of other processes prepared.
func (o *Optimistic) commitRequested(r *record) {
	var remote uint64
	for i, b := range r.branches {
		if b.Process != r.closer {
			remote |= 1 << i
		}
	}
	if remote &= r.unvoted(); r.closer != 0 && remote != 0 {
		prepare := txn.Notice{Txn: r.id, Prepare: r.branches, DryRun: r.dryRun}
		o.effects = append(o.effects, Effect{Notice: prepare, branches: r.branches, notify: remote})
	}
}

// lenderDecided allows for a lender past its deadline, which base may have forgotten
// by the time it gets here.
func (o *Optimistic) lenderDecided(borrower *record, lender txn.ID) {
	if lender.Deadline() <= o.now || o.unsure[lender] {
		o.unsure[borrower.id] = true
	}
}

func (o *Optimistic) concluded(r *record, a txn.Answer, _ txn.Process) {
	o.unconfirmed[r.id], o.decisive = a, true
	if a.Verdict == txn.Committed && r.lends != 0 && !o.unsure[r.id] {
		opt := txn.Notice{Txn: r.id, Answer: txn.Answer{Verdict: txn.OptCommitted, Nonces: a.Nonces}}
		o.effects = append(o.effects, Effect{Notice: opt, branches: r.branches, notify: r.lends})
	}
}

// Patience says when a leader gives up on a vote.
type Patience struct {
	Since       time.Duration // cluster time at which it began to lead
	VoteTimeout time.Duration
	Connected   func(txn.Process) bool
}

// Overdue returns the aborts that the leader should request, and the prepares that
// it should send again. It decides nothing.
// Waiting counts from the start of the reign, so failover alone aborts nothing.
func (o *Optimistic) Overdue(now time.Duration, p Patience) (aborts []*txn.Command, prepares []Effect) {
	o.advance(o.now)
	var due []*record
	for _, r := range o.open {
		if r.branches == nil && !r.working || r.unvoted() != 0 {
			if r.opened <= p.Since || now-r.opened >= p.VoteTimeout/8 {
				due = append(due, r)
			}
		}
	}
	slices.SortFunc(due, func(a, b *record) int { return txn.Compare(a.id, b.id) })
	for _, r := range due {
		waited, reason := now-max(r.opened, p.Since), noReason
		for i, b := range r.branches {
			if r.unvoted()>>i&1 == 1 && waited >= p.VoteTimeout/2 && !p.Connected(b.Process) {
				reason = txn.ProcessGone
			}
		}
		if reason == noReason && waited >= p.VoteTimeout {
			reason = txn.VoteMissing
		}
		if reason != noReason {
			aborts = append(aborts, &txn.Command{Op: txn.OpAbort, Txn: r.id, Reason: reason})
		} else {
			o.commitRequested(r)
		}
	}
	return aborts, o.effects
}
