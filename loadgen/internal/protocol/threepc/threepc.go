// Package threepc is three-phase commit, after René Müller's "3PC/Quorum Systems"
// (ETH Zurich, 2008), with the initiator as the first coordinator.
//
//	initiator ── vote-request ─▶ participants    each forces its prepare record
//	initiator ◀───── yes ─────── participants
//	initiator ─── pre-commit ──▶ participants    nobody is uncertain any more
//	initiator ◀───── ack ─────── participants    the initiator forces "committed"
//	initiator ───── commit ────▶ participants    locks are freed
//
// [New] takes a silent site for a dead one. It ends as long as one site stays up,
// and a partition can split it. [NewQuorum] acts only with a majority.
//
// Where the slides leave a step open:
//
//   - The election picks the lowest participant that is not down.
//   - They let both the third and the fourth termination rule match a mix of
//     uncertain and committable sites. Here the fourth wins. If the third did,
//     a coordinator could abort and die, and leave a committable site to commit.
//   - Pre-commit is not logged, so a restarted site takes no part in termination
//     and only asks. After a total failure it waits for every site, not just the
//     last to fail, and aborts if none has logged a commit.
//   - A participant with no record has aborted, so commits are never forgotten.
package threepc

import p "github.com/optcommit/optcommit/loadgen/internal/protocol"

// New is the [p.Protocol] without a quorum.
func New(party p.Party) p.Machine { return &machine{Party: party} }

type machine struct {
	p.Party
	down      p.Set // for good, as far as this transaction goes
	restarted p.Set // those that said so

	// Of a coordinator: the request that is out, and who has yet to answer it.
	coordinating bool
	request      p.Kind
	awaited      p.Set
}

func (m *machine) Done() bool { return m.State == p.None || m.State.Final() }

func (m *machine) Step(e p.Event) []p.Effect {
	switch {
	case e.Kind == p.Start:
		m.State = p.Uncertain
		m.ask(p.VoteRequest)
	case m.State == p.None && m.Initiates():
		// It may have sent pre-commit before a crash, so it presumes nothing.
		if asks(e) {
			m.State = p.Recovering
			m.Reply(e, p.Report)
			m.State = p.None
		}
	case common(&m.Party, e):
	case e.Kind == p.Recover || m.State == p.Recovering:
		m.recover(e)
	default:
		m.operate(e)
	}
	return m.Take()
}

// asks reports whether e is a message that calls for an answer.
func asks(e p.Event) bool {
	return e.Kind == p.VoteRequest || e.Kind == p.PreCommit || e.Kind == p.PreAbort || e.Kind == p.Ask ||
		e.Kind == p.StateRequest
}

// common handles voting and outcomes, which are the same with and without a
// quorum. It reports whether it dealt with e.
func common(m *p.Party, e p.Event) bool {
	switch {
	case m.State == p.None || m.State.Final():
		if asks(e) {
			m.Announce(p.Only(e.From))
		} else if e.Kind == p.Recover && !m.Initiates() {
			m.Finish(m.State) // it crashed between logging the outcome and obeying it
		}
	case e.Kind == p.Commit:
		m.Finish(p.Committed)
	case e.Kind == p.Abort || e.Kind == p.No:
		m.Finish(p.Aborted)
		if m.Initiates() {
			m.Announce(m.Participants &^ p.Only(e.From))
		}
	case e.Kind == p.Prepared:
		m.State = p.Uncertain
		m.Send(p.Only(m.Initiator), p.Yes)
	case e.Kind == p.VoteRequest && m.State == p.Working:
		m.Do(p.PrepareMarked)
	case e.Kind == p.VoteRequest:
		m.Reply(e, p.Yes)
	case m.State == p.Working: // it cannot prepare, or termination began without its vote
		m.Finish(p.Aborted)
		m.Send(m.Others(), p.No)
	default:
		return false
	}
	return true
}

func (m *machine) recover(e p.Event) {
	m.State = p.Recovering
	switch {
	case e.Kind == p.Recover || e.Kind == p.Tick:
		m.Send(m.Others(), p.Ask)
	case asks(e):
		m.Reply(e, p.Report)
	case e.State == p.Recovering:
		if m.restarted |= p.Only(e.From); m.restarted == m.Others() {
			m.decide(p.Aborted)
		}
	}
}

func (m *machine) operate(e p.Event) {
	from := p.Only(e.From)
	m.down |= e.Suspected
	switch {
	case e.State == p.Recovering && e.Kind != p.Yes:
		m.down |= from
	case e.Kind == p.Ask:
		m.Reply(e, p.Report)
	case m.down&from != 0 && e.Kind != p.Tick: // from a coordinator that was replaced
	case e.Kind == p.StateRequest:
		m.down |= p.Only(m.Initiator) | m.Participants&(from-1)&^p.Only(m.Self)
		m.Reply(e, p.Report)
	case e.Kind == p.PreCommit:
		m.State = p.Committable
		m.Reply(e, p.Ack)
	case m.coordinating && e.Kind == answers[m.request]:
		m.awaited &^= from
		if e.State == p.Committable {
			m.State = p.Committable
		}
	case e.Kind == p.Tick && m.coordinating:
		m.Send(m.awaited&^m.down, m.request)
	case e.Kind == p.Tick:
		m.Send(p.Only(m.Elect(m.down))&m.Others(), p.Ask)
	}
	if !m.coordinating && m.Elect(m.down) == m.Self {
		m.ask(p.StateRequest)
	}
	if m.coordinating {
		m.advance()
	}
}

var answers = map[p.Kind]p.Kind{p.VoteRequest: p.Yes, p.StateRequest: p.Report, p.PreCommit: p.Ack}

func (m *machine) ask(request p.Kind) {
	m.coordinating, m.request, m.awaited = true, request, m.Participants&m.Others()&^m.down
	m.Send(m.awaited, request)
}

// advance ends a round once every site that is up has answered.
func (m *machine) advance() {
	switch {
	case m.request == p.VoteRequest && m.awaited&m.down != 0:
		m.decide(p.Aborted)
	case m.awaited&^m.down != 0:
	case m.request == p.PreCommit:
		m.decide(p.Committed)
	case m.request == p.StateRequest && m.State == p.Uncertain:
		m.decide(p.Aborted)
	default:
		m.State = p.Committable
		m.ask(p.PreCommit)
		m.advance()
	}
}

func (m *machine) decide(outcome p.State) {
	if m.State = outcome; outcome == p.Committed {
		m.Do(p.Force)
	}
	m.Announce(m.Others())
	m.Finish(outcome)
}
