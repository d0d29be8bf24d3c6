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
//
// With hints, a callee prepares when its work returns, and sends its vote unasked. Its
// reply does not wait for that. Only the initiator can decide, so after the last call
// it asks those that declined the hint. An early voter that is wounded asks for an
// abort, which is granted while the transaction still works.
package twopc

import p "github.com/optcommit/optcommit/loadgen/internal/protocol"

// New is the [p.Protocol].
func New(party p.Party) p.Machine {
	if !party.Initiates() {
		return &participant{Party: party}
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

func (c *coordinator) Done() bool { return c.awaited == 0 && c.State != p.Working }

func (c *coordinator) Step(e p.Event) []p.Effect {
	switch {
	case e.Kind == p.Start:
		c.State, c.awaited = p.Uncertain, c.Participants
		c.Send(c.awaited, p.VoteRequest)
	case e.Kind == p.Open:
		c.State, c.awaited = p.Working, c.Participants
	case c.State == p.Working:
		c.collectEarlyVotes(e)
	case c.State == p.Uncertain:
		c.collectVotes(e)
	case e.Kind == p.Ask || e.Kind == p.Yes || e.Kind == p.Wound:
		c.Announce(p.Only(e.From))
	case c.State == p.Committed:
		c.collectAcks(e)
	}
	return c.Take()
}

func (c *coordinator) collectEarlyVotes(e p.Event) {
	switch e.Kind {
	case p.Yes:
		c.awaited &^= p.Only(e.From)
	case p.No, p.Wound, p.Refused, p.Lost:
		c.abort()
	case p.Close:
		c.State = p.Uncertain
		c.Send(c.awaited&^e.Voters, p.VoteRequest)
		c.commitIfAllVoted()
	}
}

func (c *coordinator) collectVotes(e p.Event) {
	switch {
	case e.Kind == p.No || e.Suspected&c.awaited != 0:
		c.abort()
	case e.Kind == p.Tick:
		c.Send(c.awaited, p.VoteRequest)
	case e.Kind == p.Yes:
		c.awaited &^= p.Only(e.From)
		c.commitIfAllVoted()
	}
}

func (c *coordinator) abort() {
	c.awaited = 0
	c.Finish(p.Aborted)
	c.Announce(c.Participants)
}

func (c *coordinator) commitIfAllVoted() {
	if c.awaited == 0 {
		c.awaited = c.Participants
		c.Enter(p.Committed, p.Force)
		c.Announce(c.Participants)
		c.Finish(p.Committed)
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

type participant struct {
	p.Party
	wounded bool // or restarted, after which nothing could wound it
}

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
	case p.DoneHere, p.Last:
		if m.Do(p.Tell); m.State == p.Working {
			m.Do(p.Prepare)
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
	case p.Tick, p.Recover, p.Wound:
		if m.wounded = m.wounded || e.Kind != p.Tick; m.wounded {
			m.Send(coordinator, p.Wound)
		} else {
			m.Send(coordinator, p.Ask)
		}
	}
	return m.Take()
}
