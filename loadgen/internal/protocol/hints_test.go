package protocol_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	p "github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfcommit"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/twopc"
)

var hinted = map[string]p.Protocol{"2pc-direct": twopc.New, "selfcommit": selfcommit.New}

// caller plays the application and the callees' work, for a transaction with hints.
// Its one call under way goes through the stages, and may be overtaken by any message.
type caller struct {
	*world
	declines p.Set // these stores do not vote early
	callee   p.Site
	stage    int
	voters   p.Set
	ended    bool // the application has made its last move; its call may still run
}

const (
	sent = iota
	running
	replied
	over
)

func newCaller(t *testing.T, protocol p.Protocol, participants int) *caller {
	c := &caller{world: newWorld(t, protocol, participants)}
	for s := range c.txn.Participants.All() {
		c.nodes[s].live.branch = p.None
	}
	c.step(initiator, p.Event{Kind: p.Open})
	return c
}

func (c *caller) last() bool { return int(c.callee) == c.txn.Participants.Len()-1 }

func (c *caller) alive() bool {
	return !c.ended && !c.nodes[initiator].dead && !c.nodes[initiator].restarted
}

func (c *caller) end(e p.Event) {
	if c.alive() {
		c.step(initiator, e)
	}
	c.ended = true
}

// loseReply has the application stop waiting for its call.
func (c *caller) loseReply() {
	if c.last() {
		c.end(p.Event{Kind: p.Lost})
	} else {
		c.end(p.Event{Kind: p.Refused})
	}
}

// advance takes the call one stage further.
func (c *caller) advance() {
	n, hint := &c.nodes[c.callee], p.Event{Kind: p.DoneHere, Voters: c.voters}
	if c.last() {
		hint.Kind = p.Last
	}
	c.logf("the call to %d ends stage %d", c.callee, c.stage)
	switch c.stage++; {
	case c.stage > over:
	case n.dead:
		c.loseReply()
		c.stage = over
	case c.stage == running && n.live.logged != p.Aborted:
		n.live.branch = p.Working
	case c.stage == replied && (c.last() || !c.declines.Has(c.callee)):
		if c.step(c.callee, hint); n.dead {
			c.loseReply()
		} else if n.reply == p.None || n.reply == p.Aborted {
			c.end(p.Event{Kind: p.Refused})
		} else {
			c.voters |= p.Only(c.callee)
		}
	case c.stage == over && c.last():
		c.end(p.Event{Kind: p.Close, Voters: c.voters})
	case c.stage == over && c.alive():
		c.callee, c.stage = c.callee+1, sent
	}
}

// runTo makes the calls as far as a stage, and delivers nothing.
func (c *caller) runTo(callee p.Site, stage int) {
	for c.stage < over && (c.callee != callee || c.stage != stage) {
		c.advance()
	}
}

func TestEarlyVotersWaitForSlowWork(t *testing.T) {
	for name, protocol := range hinted {
		t.Run(name, func(t *testing.T) {
			w := newCaller(t, protocol, 3)
			w.declines = p.Only(b)
			w.runTo(c, running)
			w.pass(long)
			w.want("?AA")
			w.runTo(c, over)
			w.drain()
			w.want("CCC", p.Committed)
		})
	}
}

func TestAWoundFreesAnEarlyVoterAtOnce(t *testing.T) {
	for name, protocol := range hinted {
		t.Run(name, func(t *testing.T) {
			for _, stage := range []int{sent, running} {
				w := newCaller(t, protocol, 2)
				w.runTo(b, stage)
				w.step(a, p.Event{Kind: p.Wound})
				w.drain()
				w.want("AA", p.Aborted)
				w.crash(b)
				w.restart(b)
				w.runTo(b, over) // the call comes all the same
				w.pass(time.Second)
				w.want("AA", p.Aborted)
			}
		})
	}
}

func TestRandomSchedulesWithHints(t *testing.T) {
	for name, protocol := range hinted {
		t.Run(name, func(t *testing.T) {
			const runs = 5000
			outcomes := map[p.State]int{}
			for seed := range uint64(runs) {
				outcomes[hintedSchedule(t, protocol, seed)]++
			}
			if min(outcomes[p.Committed], outcomes[p.Aborted]) < runs/10 {
				t.Errorf("the schedules are too one-sided to mean much: %v", outcomes)
			}
		})
	}
}

func hintedSchedule(t *testing.T, protocol p.Protocol, seed uint64) p.State {
	rng := rand.New(rand.NewPCG(seed, 0))
	w := newCaller(t, protocol, 1+rng.IntN(3))
	w.logf("seed %d", seed)
	sites := slices.Collect(w.txn.Sites().All())
	if w.declines = p.Set(rng.Uint64() & rng.Uint64()); rng.IntN(10) == 0 {
		w.refuses = p.Only(sites[rng.IntN(len(sites)-1)])
	}
	w.dies = func(p.Site, p.Effect) bool { return rng.IntN(25) == 0 }
	for range 100 {
		s := sites[rng.IntN(len(sites))]
		switch dice := rng.IntN(40); {
		case dice < 12:
			w.advance()
		case dice < 28 && len(w.mail) > 0:
			w.deliver(rng.IntN(len(w.mail)))
		case dice < 30 && len(w.mail) > 0:
			w.mail = w.mail[1:]
		case dice == 30:
			w.crash(s)
		case dice == 31 && rng.IntN(2) == 0:
			w.loseReply()
		case dice > 31 && dice < 35 && w.nodes[s].live.branch == p.Uncertain:
			w.step(s, p.Event{Kind: p.Wound})
		case dice > 34 && dice < 38:
			w.restart(s)
		case dice > 37:
			w.tick(s, p.Set(rng.Uint64()&rng.Uint64())&w.txn.Sites())
		}
	}
	w.runTo(initiator, over)
	w.mend()
	return w.wantAgreement()
}
