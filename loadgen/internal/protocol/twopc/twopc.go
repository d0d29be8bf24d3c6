// Package twopc is two-phase commit with presumed abort, in which the initiator
// coordinates and keeps the log.
//
//	initiator ── vote-request ─▶ participants    each forces its prepare record
//	initiator ◀───── yes ─────── participants    the initiator forces "committed"
//	initiator ───── commit ────▶ participants    locks are freed
//	initiator ◀───── ack ─────── participants    lazily; the record is erased
//
// Aborts are neither logged nor acknowledged: no record means aborted. A prepared
// participant asks only the initiator, and so blocks while that is away. As in
// optcommit, a branch that wrote nothing stores nothing but waits for the outcome.
package twopc

import p "github.com/optcommit/optcommit/loadgen/internal/protocol"

// New is the [p.Protocol].
func New(party p.Party) p.Machine {
	if !party.Initiates() {
		return &participant{party}
	}
	c := &coordinator{Party: party}
	if c.State == p.Committed {
		c.awaited = c.Participants
	}
	return c
}

type coordinator struct {
	p.Party
	awaited p.Set // for their votes, and then for their acks
}

func (c *coordinator) Done() bool { return c.awaited == 0 }

func (c *coordinator) Step(e p.Event) []p.Effect {
	switch {
	case e.Kind == p.Start:
		c.State, c.awaited = p.Uncertain, c.Participants
		c.Send(c.awaited, p.VoteRequest)
	case c.State == p.Uncertain:
		c.collectVotes(e)
	case e.Kind == p.Ask || e.Kind == p.Yes:
		c.Announce(p.Only(e.From))
	case c.State == p.Committed:
		c.collectAcks(e)
	}
	return c.Take()
}

func (c *coordinator) collectVotes(e p.Event) {
	switch {
	case e.Kind == p.No || e.Suspected&c.awaited != 0:
		c.awaited = 0
		c.Finish(p.Aborted)
		c.Announce(c.Participants)
	case e.Kind == p.Tick:
		c.Send(c.awaited, p.VoteRequest)
	case e.Kind == p.Yes:
		if c.awaited &^= p.Only(e.From); c.awaited == 0 {
			c.awaited = c.Participants
			c.Enter(p.Committed, p.Force)
			c.Announce(c.Participants)
			c.Finish(p.Committed)
		}
	}
}

func (c *coordinator) collectAcks(e p.Event) {
	switch e.Kind {
	case p.Tick, p.Recover:
		c.Announce(c.awaited)
	case p.Ack:
		if c.awaited &^= p.Only(e.From); c.awaited == 0 {
			c.Enter(p.None, p.Note)
		}
	}
}

type participant struct{ p.Party }

func (m *participant) Done() bool { return m.State != p.Working && m.State != p.Uncertain }

func (m *participant) Step(e p.Event) []p.Effect {
	coordinator := p.Only(m.Initiator)
	switch e.Kind {
	case p.VoteRequest:
		switch m.State {
		case p.Working:
			m.Do(p.Prepare)
		case p.Uncertain, p.Committed:
			m.Send(coordinator, p.Yes)
		default:
			m.Send(coordinator, p.No)
		}
	case p.Prepared:
		m.State = p.Uncertain
		m.Send(coordinator, p.Yes)
	case p.Refused:
		m.Finish(p.Aborted)
		m.Send(coordinator, p.No)
	case p.Commit:
		if m.State == p.Uncertain {
			m.Finish(p.Committed)
			m.Do(p.Sync) // after the ack, nobody else remembers
		}
		m.Send(coordinator, p.Ack)
	case p.Abort:
		if !m.Done() {
			m.Finish(p.Aborted)
		}
	case p.Tick, p.Recover:
		m.Send(coordinator, p.Ask)
	}
	return m.Take()
}
