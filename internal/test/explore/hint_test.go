package explore

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// This file mirrors participantlib/hint.go.

type hint string

const (
	noHint   hint = ""
	doneHint hint = "done here"
	lastHint hint = "last"
)

// hints is a transaction's use of them. All are true.
type hints struct {
	doneHere, last bool
	replyLost      bool // of the last call
	unsuccessful   bool // the last call ends with a 4xx, though a second try may succeed
	delayed        bool // each try of the last call is slow, and none is answered
	repeated       bool // each call with DoneHere has a second try, which works on another key
}

func addHints(p *plan, rng *rand.Rand) {
	p.upgrading = rng.IntN(4) == 0
	for i := range p.txns {
		h := &p.txns[i].hints
		h.repeated = rng.IntN(5) == 0
		if h.doneHere, h.last = rng.IntN(5) > 0, rng.IntN(3) > 0; h.last {
			h.replyLost, h.unsuccessful, h.delayed = rng.IntN(6) == 0, rng.IntN(6) == 0, rng.IntN(8) == 0
		}
	}
}

func (p txnPlan) hintFor(i int) hint {
	switch {
	case p.last && i == len(p.ops)-1:
		return lastHint
	case p.doneHere && !slices.ContainsFunc(p.ops[i+1:], func(o op) bool { return o.store == p.ops[i].store }):
		return doneHint
	}
	return noHint
}

// token is what a call tells its callee. Only a last one needs the list.
type token struct {
	hint  hint
	list  []txn.Branch
	early set // of stores
}

// lacks reports whether a set of stores is without the one of b.
func (s set) lacks(b txn.Branch) bool { return !s.has(strings.Index("PQRS", b.Participant)) }

// tokenFor makes the token for a transaction's next call.
func (c *clients) tokenFor(t int) token {
	in, p := &c.txns[t], c.plan.txns[t]
	if h := p.hintFor(len(in.reads)); h != lastHint {
		return token{hint: h}
	}
	if in.submitted, in.last = true, (token{lastHint, in.list, in.early}); p.unsuccessful {
		return token{}
	}
	return in.last
}

func (c *clients) faultsAfterLast(t int) (all []*message) {
	in, ops := c.txns[t], c.plan.txns[t].ops
	if in.last.hint == noHint {
		return nil
	}
	if !in.ended && !in.abortAsked {
		all = append(all, &message{kind: giveUp, to: process(clientsNode, t), txn: t})
	}
	if op := ops[len(ops)-1]; c.plan.large {
		all = append(all, &message{kind: lateCall, to: process(firstStore+op.store, 0), txn: t, op: op, token: in.last})
	}
	return all
}

// askForAbort is all that an initiator can do once its last token has left.
func (c *clients) askForAbort(t int, out *outbox) {
	if in := &c.txns[t]; !in.abortAsked {
		in.abortAsked = true
		out.multicast(process(clientsNode, t),
			txn.Command{Op: txn.OpAbort, Txn: c.plan.id(t), Reason: anyReason, Branches: in.list})
	}
}

// actOnHint follows a call's success, and returns the hint if it has had an effect.
func (s *store) actOnHint(w *work, given token, read string, out *outbox) hint {
	t := txnOf(w.Nonce)
	own := txn.Branch{Participant: storeName(s.index), Nonce: cmp.Or(w.share, w.Nonce), Process: s.process()}
	sameStore := func(b txn.Branch) bool { return b.Participant == own.Participant }
	switch {
	case given.hint == noHint:
		return noHint
	case !s.upgraded:
		out.saw(sawHintIgnored)
		return noHint
	case given.hint == doneHint:
		if !w.MayPrepareEarly() || !s.table.Early(w.Nonce) {
			return noHint
		}
		w.list = []txn.Branch{own}
		s.act(w, w.PrepareEarly(), out)
		return doneHint
	case w.late && slices.ContainsFunc(given.list, sameStore):
		return noHint // the product refuses a second branch at one participant
	}
	list := append(slices.Clip(given.list), own)
	w.closedFor = process(clientsNode, t)
	out.send(message{kind: closing, to: w.closedFor, txn: t, token: token{list: list}, value: read})
	if slices.ContainsFunc(list, func(b txn.Branch) bool { return b.Process != own.Process && given.early.lacks(b) }) {
		out.multicast(own.Process, txn.Command{Op: txn.OpCommit, Txn: s.plan.id(t), Branches: list, Initiator: w.closedFor})
	}
	s.prepare(txn.Notice{Txn: s.plan.id(t), Prepare: list}, out)
	return lastHint
}

// closure is one try of a last call that has closed the list.
type closure struct{ list, read string }

func nonceText(list []txn.Branch) string {
	nonces := make([]uint64, len(list))
	for i, b := range list {
		nonces[i] = b.Nonce
	}
	return fmt.Sprint(nonces)
}

// readsOf returns what the branches of a list have read. If a callee closed it, the
// initiator may have had no reply, or that of another try.
func (in initiator) readsOf(list string, ops int) []string {
	if i := slices.IndexFunc(in.closings, func(c closure) bool { return c.list == list }); i >= 0 {
		return append(slices.Clone(in.reads[:ops-1]), in.closings[i].read)
	}
	return in.reads
}

// sight is something that the random runs must come across, or they show too little.
type sight string

const (
	sawEarlyCommit   sight = "an early voter commits"
	sawChallenge     sight = "an early voter is wounded"
	sawEarlyCrash    sight = "an early voter loses power"
	sawRepeatCommit  sight = "a late try of a last call commits"
	sawCommitDespite sight = "a commit though the initiator asked for an abort"
	sawHintIgnored   sight = "a hint comes before the switch"
)

var allSights = []sight{sawEarlyCommit, sawChallenge, sawEarlyCrash, sawRepeatCommit, sawCommitDespite, sawHintIgnored}
