package explore

import (
	"fmt"
	"slices"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// clients is all the initiators, each a process of its own. They mirror
// participantlib's Tx, and keep the history.
type clients struct {
	plan *plan
	txns []initiator

	committed, aborted, declined set // as reported to the application
}

type initiator struct {
	reads                     []string // one for each op that has returned
	list                      []txn.Branch
	follows                   set // were reported committed before it began
	calling, submitted, ended bool

	early      set   // the stores that have said that they vote early
	last       token // once it has left; the initiator then counts as submitted, and presumes nothing
	abortAsked bool  // only after the last token
	closings   []closure
}

func (c *clients) moves() (all []*message) {
	for t, in := range c.txns {
		if !in.calling && !in.submitted && !in.ended {
			all = append(all, &message{kind: proceed, to: process(clientsNode, t), txn: t})
		}
	}
	return all
}

func (c *clients) faults() (all []*message) {
	for t, in := range c.txns {
		// During a call or after its commit request, an initiator's death shows
		// others nothing that a lost request would not.
		if len(in.reads) > 0 && !in.ended && (c.plan.large || !in.calling && !in.submitted) {
			all = append(all, &message{kind: die, to: process(clientsNode, t), txn: t})
		}
		if n := len(in.reads); c.plan.large && n > 0 {
			op, again := c.plan.txns[t].ops[n-1], token{hint: c.plan.txns[t].hintFor(n - 1)}
			if again.hint == lastHint {
				again = in.last
			}
			all = append(all, &message{kind: lateCall, to: process(firstStore+op.store, 0), txn: t, op: op, token: again},
				&message{kind: lostTry, to: process(firstStore+op.store, 0), txn: t})
		}
		all = append(all, c.faultsAfterLast(t)...)
	}
	return all
}

func (c *clients) handle(m *message, out *outbox) {
	if m.kind == poll {
		for t, in := range c.txns {
			if in.submitted && !in.ended {
				out.send(
					message{kind: query, from: process(clientsNode, t), to: leader, refs: []txn.Ref{c.plan.ref(uint64(t+1) * 1000)}},
				)
			}
		}
		return
	}
	t := int(m.to % 100)
	in := &c.txns[t]
	if m.kind == closing {
		in.closings = append(slices.Clip(in.closings), closure{nonceText(m.token.list), m.value})
		return
	} else if in.ended {
		return
	}
	switch m.kind {
	case proceed:
		if len(in.reads) == 0 {
			in.follows = c.committed
		}
		op := c.plan.txns[t].ops[len(in.reads)]
		request := message{kind: call, to: process(firstStore+op.store, 0), txn: t, op: op}
		for _, b := range in.list {
			if b.Participant == storeName(op.store) && !isTally(b) {
				request.nonce = b.Nonce
			}
		}
		in.calling, request.token = true, c.tokenFor(t)
		if request.token.hint == lastHint && c.plan.txns[t].delayed {
			request.kind = lateCall
		}
		out.send(request)
		if request.token.hint == doneHint && c.plan.txns[t].repeated {
			request.kind, request.op.key = lateCall, (op.key+1)%maxKeys
			out.send(request)
		}
	case receipt:
		c.receipt(t, m, out)
	case notice:
		c.hear(t, m.notice.Answer)
	case giveUp:
		c.askForAbort(t, out)
	case die:
		if !in.submitted {
			*in = initiator{}
		}
		in.ended = true
	default:
		panic(m.kind)
	}
}

func (c *clients) receipt(t int, m *message, out *outbox) {
	in, p, id := &c.txns[t], c.plan.txns[t], c.plan.id(t)
	if in.last.hint != noHint && (m.failed || p.replyLost || in.abortAsked) {
		c.askForAbort(t, out)
		return
	} else if m.failed {
		out.multicast(m.to, txn.Command{Op: txn.OpAbort, Txn: id, Reason: anyReason, Branches: in.list})
		c.hear(t, txn.Answer{Verdict: txn.Aborted})
		return
	}
	entry := txn.Branch{Participant: storeName(p.ops[len(in.reads)].store), Nonce: m.nonce, Process: m.from}
	if m.acted == lastHint && !p.dryRun && c.plan.large { // the callee may die before the cluster has its list
		out.multicast(m.to, txn.Command{Op: txn.OpCommit, Txn: id, Branches: append(slices.Clip(in.list), entry)})
	}
	in.list = slices.Clone(in.list)
	sum := slices.IndexFunc(in.list, func(b txn.Branch) bool { return b.Process == entry.Process && isTally(b) })
	if sum >= 0 && isTally(entry) {
		in.list[sum].Nonce += entry.Nonce
	} else {
		in.list = append(in.list, entry)
	}
	if m.acted == doneHint {
		in.early.add(p.ops[len(in.reads)].store)
	}
	in.calling, in.reads = false, append(slices.Clip(in.reads), m.value)
	if in.submitted = len(in.reads) == len(p.ops); !in.submitted {
		return
	}
	if m.acted == lastHint {
		if p.dryRun { // too late for that
			c.askForAbort(t, out)
		}
		return
	}
	// With direct prepares only a vote carries the list, and an early voter casts no other.
	if !p.direct || !slices.ContainsFunc(in.list, in.early.lacks) {
		out.multicast(m.to, txn.Command{Op: txn.OpCommit, Txn: id, Branches: in.list, DryRun: p.dryRun})
		return
	}
	for _, b := range in.list {
		out.send(message{kind: notice, to: b.Process, notice: txn.Notice{Txn: id, Prepare: in.list, DryRun: p.dryRun}})
	}
}

func (c *clients) hear(t int, a txn.Answer) {
	switch {
	case a.Verdict == txn.Committed:
		c.committed.add(t)
	case a.Verdict == txn.Aborted && a.Reason == txn.Declined:
		c.declined.add(t)
	case a.Verdict == txn.Aborted:
		c.aborted.add(t)
		c.txns[t] = initiator{} // nothing that it saw matters
	}
	c.txns[t].ended = a.Final()
}

func (c *clients) freeze() string {
	return fmt.Sprintf("%#v %d %d %d", c.txns, c.committed, c.aborted, c.declined)
}

func (c *clients) clone() node {
	twin := *c
	twin.txns = slices.Clone(c.txns)
	return &twin
}
