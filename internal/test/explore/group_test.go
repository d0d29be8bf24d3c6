package explore

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// group mirrors commitserver's rules, over a log that is a queue.
type group struct {
	plan         *plan
	decided      *decide.Machine
	ahead        *decide.Optimistic
	queue        []entry // opt-delivered, and not yet def-delivered
	clock, since time.Duration
	gone         []txn.Process
	cutOff       bool // the leader logs nothing more, and will be replaced

	follower *decide.Machine // nil in the small case
	backlog  []entry

	committed, aborted set
	optCommitted       set             // by this leader, and not yet decided
	lists              [maxTxns]string // of the commits that have a last call; see nonceText

	image      []byte // stands for both machines once frozen
	unfinished int
}

type entry struct {
	stamp time.Duration
	*message
}

// machine is a decide.Machine or a decide.Optimistic.
type machine interface {
	Apply(time.Duration, txn.Process, *txn.Command) []decide.Effect
	Advance(time.Duration) []decide.Effect
}

func (e entry) applyTo(m machine) []decide.Effect {
	if e.message == nil {
		return m.Advance(e.stamp)
	}
	return m.Apply(e.stamp, e.from, e.command)
}

func newGroup(p *plan) *group {
	g := &group{plan: p, decided: decide.New()}
	g.decided.Apply(0, leader, &txn.Command{Op: txn.OpSettings, Retention: p.retention, MaxRetained: p.maxRetained})
	for s := range p.stores {
		g.decided.Apply(0, leader, &txn.Command{Op: txn.OpBind, Participant: storeName(s), Store: uint64(s)})
	}
	if g.ahead = g.decided.Optimistic(); p.large {
		g.follower = restored(snapshot(g.decided))
	}
	return g
}

func snapshot(m *decide.Machine) []byte {
	var b bytes.Buffer
	_, err := m.Snapshot().WriteTo(&b)
	must(err)
	return b.Bytes()
}

func restored(image []byte) *decide.Machine {
	m, err := decide.Restore(bytes.NewReader(image))
	must(err)
	return m
}

var (
	defDeliverMove = &message{kind: defDeliver, to: leader}
	failoverMove   = &message{kind: failover, to: leader}
	followMove     = &message{kind: follow, to: leader}
)

func (g *group) moves() (all []*message) {
	if g.cutOff {
		all = append(all, failoverMove)
	} else if len(g.queue) > 0 {
		all = append(all, defDeliverMove)
	}
	if len(g.backlog) > 0 {
		all = append(all, followMove)
	}
	return all
}

func (g *group) faults() []*message {
	switch {
	case g.cutOff:
		return nil
	case g.plan.large:
		return []*message{{kind: cutOff, to: leader}, {kind: restore, to: leader}}
	case g.clock > 0:
		return []*message{{kind: cutOff, to: leader}}
	}
	return append(g.ticks(), &message{kind: cutOff, to: leader})
}

func (g *group) ticks() (all []*message) {
	for _, at := range g.plan.instants {
		if at > g.clock {
			all = append(all, &message{kind: tick, to: leader, at: at})
		}
	}
	return all
}

func (g *group) handle(m *message, out *outbox) {
	switch m.kind {
	case command:
		g.queue = append(g.queue, entry{g.clock, m})
		g.announce(g.ahead.Apply(g.clock, m.from, m.command), out)
	case defDeliver:
		g.defDeliver(out)
	case follow:
		g.follow(1)
	case restore:
		g.follower = restored(snapshot(g.follower))
	case query:
		g.answer(m, out)
	case gone:
		g.gone = append(slices.Clip(g.gone), m.from)
		slices.Sort(g.gone)
	case tick:
		g.clock, g.queue = m.at, append(g.queue, entry{stamp: m.at})
		g.sweep(out)
	case cutOff:
		g.cutOff = true
	case failover:
		g.failover(out)
	default:
		panic(m.kind)
	}
}

func (g *group) defDeliver(out *outbox) {
	e := g.queue[0]
	g.queue = g.queue[1:]
	if e.message == nil {
		g.announce(g.ahead.Advance(e.stamp), out)
	}
	g.announce(e.applyTo(g.decided), out)
	for t := range g.plan.txns {
		g.witness(t, g.decided.Answer(g.plan.id(t)))
	}
	if g.follower != nil {
		g.backlog = append(g.backlog, e)
	}
	state := g.decided.Summary()
	g.unfinished = state.Open + state.Owed + state.Retained
}

func (g *group) follow(entries int) {
	for _, e := range g.backlog[:entries] {
		e.applyTo(g.follower)
	}
	g.backlog = g.backlog[entries:]
}

func (g *group) compareReplicas() []byte {
	g.follow(len(g.backlog))
	image := snapshot(g.decided)
	if !bytes.Equal(image, snapshot(g.follower)) {
		violate("replicas equal: the follower's state differs from the leader's")
	}
	return image
}

// failover leaves the old leader dead. What it had not logged is sent again, and
// may arrive in another order.
func (g *group) failover(out *outbox) {
	if g.follower != nil {
		image := g.compareReplicas()
		g.decided, g.follower = g.follower, restored(image)
	}
	for _, e := range g.queue {
		if e.message != nil && e.from != leader {
			out.messages = append(out.messages, e.message)
		}
	}
	now := g.decided.Summary().Now
	g.queue, g.optCommitted, g.cutOff = nil, 0, false
	g.clock, g.since, g.ahead = now, now, g.decided.Optimistic()
	g.sweep(out)
}

func (g *group) sweep(out *outbox) {
	aborts, prepares := g.ahead.Overdue(g.clock, decide.Patience{
		Since: g.since, VoteTimeout: voteTimeout,
		Connected: func(p txn.Process) bool { return !slices.Contains(g.gone, p) },
	})
	g.announce(prepares, out)
	for _, c := range aborts {
		c.Reason = anyReason
		out.multicast(leader, *c)
	}
}

func (g *group) announce(effects []decide.Effect, out *outbox) {
	for _, e := range effects {
		if e.Decided {
			g.ahead.Confirm(e.Txn)
		}
		if e.Prepare == nil {
			g.witness(index(e.Txn), e.Answer)
		}
		for _, p := range e.Recipients(nil) {
			if p != leader {
				out.send(message{kind: notice, to: p, notice: e.Notice})
			}
		}
	}
}

func (g *group) answer(q *message, out *outbox) {
	for _, ref := range q.refs {
		for _, member := range []*decide.Machine{g.decided, g.follower} {
			if member == nil {
				continue
			}
			if a := member.Answer(ref.Txn); a.Verdict != txn.Pending {
				g.witness(index(ref.Txn), a)
				out.send(message{kind: notice, to: q.from, notice: txn.Notice{Txn: ref.Txn, Answer: a}})
			}
		}
	}
	if store := int(q.from/100) - firstStore; store >= 0 {
		if refs := g.decided.Owed(storeName(store), 0, txn.MaxRefs); len(refs) > 0 {
			slices.SortFunc(refs, func(a, b txn.Ref) int { return int(a.Nonce) - int(b.Nonce) })
			out.send(message{kind: owed, to: q.from, refs: refs})
		}
	}
}

// witness checks an answer against all that the group has said before.
func (g *group) witness(t int, a txn.Answer) {
	switch a.Verdict {
	case txn.OptCommitted:
		g.optCommitted.add(t)
	case txn.Committed:
		if g.committed.add(t); g.plan.txns[t].last {
			list := fmt.Sprint(a.Nonces)
			if g.lists[t] != "" && g.lists[t] != list {
				violate("atomic: %s committed for %s and for %s", letter(t), g.lists[t], list)
			}
			g.lists[t] = list
		}
	case txn.Aborted:
		g.aborted.add(t)
	case txn.Forgotten:
		if !g.committed.has(t) {
			g.aborted.add(t)
		}
	default:
		if (g.committed | g.aborted).has(t) {
			violate("atomic: %s had an outcome, and is now %v", letter(t), a.Verdict)
		}
	}
	if (g.committed & g.aborted).has(t) {
		violate("atomic: %s both committed and aborted", letter(t))
	}
	if (g.optCommitted & g.aborted).has(t) {
		violate("opt-commit: %s aborted under the leader that announced its opt-commit", letter(t))
	}
	g.optCommitted &^= g.committed
}

func (g *group) freeze() string {
	g.image, g.decided, g.ahead = snapshot(g.decided), nil, nil
	var b strings.Builder
	b.Write(g.image)
	fmt.Fprintln(&b, int64(g.clock), int64(g.since), g.gone, g.committed, g.aborted, g.cutOff, g.optCommitted, g.lists)
	for _, e := range g.queue {
		if fmt.Fprint(&b, " ", int64(e.stamp)); e.message != nil {
			fmt.Fprint(&b, ":", e.hash)
		}
	}
	return b.String()
}

// clone goes through a snapshot, so the search restores one at every step.
func (g *group) clone() node {
	c := *g
	c.queue, c.decided = slices.Clip(g.queue), restored(g.image)
	c.ahead = c.decided.Optimistic()
	for _, e := range c.queue {
		if e.message != nil {
			e.applyTo(c.ahead)
		}
	}
	return &c
}
