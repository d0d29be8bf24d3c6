package decide

import (
	"cmp"
	"container/heap"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// noReason stands for a commit where a reason to abort is expected.
const noReason txn.Reason = 0

// voting holds the undecided transactions, and decides them. [Machine] and
// [Optimistic] each have one, so they reach the same outcomes from the same input.
type voting struct {
	role role
	now  time.Duration // the highest stamp given

	open      map[txn.ID]*record // every deadline is after now
	deadlines deadlines          // the same records

	stores  map[string]uint64 // each bound participant's store
	retired map[uint64]string // and the reverse, for stores that may never bind again

	effects []Effect // of the call in progress, or of the last one
}

// role is what the two machines do differently.
type role interface {
	answer(txn.ID) txn.Answer
	// late is told of a command about a transaction that is no longer pending.
	late(from txn.Process, c *txn.Command, a txn.Answer)
	// commitRequested is told that an initiator wants r's branches prepared.
	commitRequested(r *record)
	// lenderDecided is told that borrower need not wait for lender.
	lenderDecided(borrower *record, lender txn.ID)
	// concluded is given each outcome, once.
	concluded(r *record, a txn.Answer, from txn.Process)
}

// advance starts a new list of effects, aborts what has reached its deadline, and
// reports whether time has moved.
func (v *voting) advance(now time.Duration) bool {
	clear(v.effects)
	v.effects = v.effects[:0]
	if now <= v.now {
		return false
	}
	v.now = now
	for len(v.deadlines) > 0 && v.deadlines[0].id.Deadline() <= now {
		v.decide(v.deadlines[0], txn.Deadline, 0)
	}
	return true
}

func (v *voting) insert(r *record) {
	v.open[r.id] = r
	heap.Push(&v.deadlines, r)
}

func (v *voting) linkBorrowers() {
	for _, r := range v.open {
		for _, ref := range r.after {
			if lender := v.open[ref.Txn]; lender != nil {
				lender.borrowers = append(lender.borrowers, r)
			}
		}
	}
}

// count runs a vote, a commit request or an abort request.
func (v *voting) count(from txn.Process, c *txn.Command) {
	r := v.open[c.Txn]
	if r == nil {
		if a := v.role.answer(c.Txn); a.Verdict != txn.Pending {
			v.role.late(from, c, a)
			return
		}
		if r = v.admit(c.Txn); r == nil {
			return
		}
		r.working = c.Op == txn.OpEarlyVote
	}
	var reason txn.Reason
	switch {
	case c.Op == txn.OpAbort:
		reason, r.initiator = txn.Asked(c.Reason), cmp.Or(c.Initiator, r.initiator)
	case r.branches == nil && len(r.early) == 0 && len(v.open) > MaxOpen:
		reason = txn.Overloaded
	case c.Op == txn.OpEarlyVote:
		reason = v.voteEarly(r, c)
	case r.branches != nil && (r.dryRun != c.DryRun || !slices.Equal(r.branches, c.Branches)):
		reason = txn.ListsDiffer
	case c.Op == txn.OpCommit:
		r.closer, r.initiator = from, cmp.Or(c.Initiator, r.initiator)
		if reason = v.list(r, c); reason == noReason {
			v.role.commitRequested(r)
		}
	default:
		if c.Initiator != 0 {
			r.closer, r.initiator = from, c.Initiator
		}
		if reason = v.list(r, c); reason == noReason {
			reason = v.vote(r, c, txn.Find(r.branches, c.Nonce))
		}
	}
	if reason != noReason {
		listed := r.branches
		v.decide(r, reason, from)
		if len(c.Branches) > 0 && !slices.Equal(listed, c.Branches) {
			v.role.late(0, c, txn.Answer{Verdict: txn.Aborted, Reason: reason})
		}
	} else if r.complete() || c.Op == txn.OpCommit && len(c.Branches) == 0 {
		v.decide(r, noReason, from)
	}
}

// admit opens a record for a pending transaction. A deadline that no participant
// would accept gets none, since its abort would have to be kept that long.
func (v *voting) admit(id txn.ID) *record {
	if id.Deadline() > v.now+txn.MaxAhead {
		return nil
	}
	r := &record{id: id, opened: v.now}
	v.insert(r)
	return r
}

// list takes the list from a command, and counts the early votes that it names.
func (v *voting) list(r *record, c *txn.Command) (reason txn.Reason) {
	r.branches, r.dryRun = c.Branches, c.DryRun
	r.stopWorking(v.now)
	r.early = slices.DeleteFunc(r.early, func(e earlyVote) bool {
		i := slices.Index(r.branches, e.Branch)
		if i >= 0 && reason == noReason {
			r.countVote(i, e.wrote, e.lends)
			reason = v.awaitLenders(r, e.after)
		}
		return i >= 0
	})
	return reason
}

// vote counts a yes vote for r.branches[i], or returns the reason to abort.
func (v *voting) vote(r *record, c *txn.Command, i int) txn.Reason {
	if !v.bind(c.Participant, c.Store) {
		return txn.WrongStore
	}
	if r.voted>>i&1 == 1 {
		return noReason
	}
	r.countVote(i, c.Wrote, c.Lends)
	return v.awaitLenders(r, c.Refs)
}

// voteEarly keeps a vote until the list comes. One that the list does not name counts
// for nothing, and is kept only so that its process is told the outcome.
func (v *voting) voteEarly(r *record, c *txn.Command) txn.Reason {
	b := c.Branches[0]
	if i := slices.Index(r.branches, b); i >= 0 {
		return v.vote(r, c, i)
	}
	switch {
	case !v.bind(c.Participant, c.Store):
		return txn.WrongStore
	case slices.ContainsFunc(r.early, func(e earlyVote) bool { return e.Nonce == b.Nonce }):
		return noReason
	case len(r.early) == txn.MaxBranches:
		return txn.Refused
	}
	r.early = append(r.early, earlyVote{b, c.Wrote, c.Lends, c.Refs})
	return noReason
}

// awaitLenders makes r wait for those of a vote, or returns the reason to abort.
func (v *voting) awaitLenders(r *record, lenders []txn.Ref) txn.Reason {
	for _, ref := range lenders {
		lender := v.open[ref.Txn]
		if lender == nil {
			a := v.role.answer(ref.Txn)
			if a.Covers(ref.Nonce) {
				v.role.lenderDecided(r, ref.Txn)
				continue
			}
			if a.Verdict == txn.Pending {
				lender = v.admit(ref.Txn)
			}
		}
		if lender == nil || lender == r {
			return txn.LenderAborted
		}
		lender.stopWorking(v.now) // or it would not have lent
		r.after, lender.borrowers = append(r.after, ref), append(lender.borrowers, r)
	}
	return noReason
}

// decide ends r, and then each borrower whose fate follows from that.
func (v *voting) decide(r *record, reason txn.Reason, from txn.Process) {
	type ended struct {
		*record
		answer txn.Answer
	}
	queue := []ended{{r, v.conclude(r, reason, from)}}
	for ; len(queue) > 0; queue = queue[1:] {
		lender := queue[0]
		// A restored snapshot lists borrowers in another order.
		slices.SortFunc(lender.borrowers, func(a, b *record) int { return txn.Compare(a.id, b.id) })
		for _, b := range lender.borrowers {
			if b.place < 0 {
				continue
			}
			v.role.lenderDecided(b, lender.id)
			reason := noReason
			b.after = slices.DeleteFunc(b.after, func(ref txn.Ref) bool {
				if ref.Txn == lender.id && !lender.answer.Covers(ref.Nonce) {
					reason = txn.LenderAborted
				}
				return ref.Txn == lender.id
			})
			if reason != noReason || b.complete() {
				queue = append(queue, ended{b, v.conclude(b, reason, 0)})
			}
		}
		lender.borrowers = nil
	}
}

// conclude ends r alone.
func (v *voting) conclude(r *record, reason txn.Reason, from txn.Process) txn.Answer {
	delete(v.open, r.id)
	heap.Remove(&v.deadlines, r.place)
	if reason == noReason && r.dryRun {
		reason = txn.Declined
	}
	a := txn.Answer{Verdict: txn.Aborted, Reason: reason}
	if reason == noReason {
		a = txn.Answer{Verdict: txn.Committed, Nonces: nonces(r.branches), Applied: r.wrote == 0}
	}
	v.role.concluded(r, a, from)
	return a
}
