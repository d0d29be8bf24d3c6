package threepc

import p "github.com/optcommit/optcommit/loadgen/internal/protocol"

// NewQuorum is the [p.Protocol] with majority termination. The slides give only
// the idea, and a majority alone is not enough: two overlapping ones could still
// decide differently. So an abort gets a round of its own, pre-abort. An uncertain
// site takes whichever of pre-commit and pre-abort comes first, forces it, and
// never changes sides. The outcome is the side that has a majority, however many
// coordinators are at work.
//
// Each participant has a vote, and the initiator has one if that makes the number
// odd. The initiator forces pre-commit before it sends it, so if it has no record
// the transaction has aborted.
func NewQuorum(party p.Party) p.Machine {
	m := &quorum{Party: party, voters: party.Participants, in: map[p.State]p.Set{}}
	if m.voters.Len()%2 == 0 {
		m.voters = m.Sites()
	}
	return m
}

type quorum struct {
	p.Party
	voters p.Set
	in     map[p.State]p.Set // the sites that have been seen in each state
}

func (m *quorum) Done() bool { return m.State == p.None || m.State.Final() }

func (m *quorum) Step(e p.Event) []p.Effect {
	was := m.State
	switch {
	case e.Kind == p.Start:
		m.State = p.Uncertain
		m.Send(m.Participants, p.VoteRequest)
	case common(&m.Party, e):
	case m.Initiates() && m.State == p.Uncertain:
		m.collectVotes(e)
	default:
		m.terminate(e)
	}
	if m.Initiates() && was == p.Committable && m.State.Final() {
		m.Do(p.Note) // spares a restart from asking again
	}
	return m.Take()
}

func (m *quorum) collectVotes(e p.Event) {
	if e.Kind == p.Yes {
		m.in[p.Uncertain] |= p.Only(e.From)
	}
	switch awaited := m.Participants &^ m.in[p.Uncertain]; {
	case e.Kind == p.PreAbort || e.Suspected&awaited != 0:
		m.decide(p.Aborted)
	case awaited == 0:
		m.Enter(p.Committable, p.Force)
		m.Send(m.Participants, p.PreCommit)
	case e.Kind == p.Tick:
		m.Send(awaited, p.VoteRequest)
	}
}

func (m *quorum) terminate(e p.Event) {
	switch e.Kind {
	case p.PreCommit, p.PreAbort:
		m.join(e.Kind)
		m.Reply(e, p.Report)
	case p.Ask:
		m.Reply(e, p.Report)
	case p.Report:
		m.in[e.State] |= p.Only(e.From)
	case p.Tick, p.Recover:
		if elected := m.Elect(e.Suspected); elected == m.Self {
			m.Send(m.Others(), p.Ask)
			m.propose(e.Suspected)
		} else {
			m.Send(p.Only(elected), p.Ask)
		}
	}
	m.in[m.State] |= p.Only(m.Self)
	if m.majority(m.in[p.Committable]) {
		m.decide(p.Committed)
	} else if m.majority(m.in[p.Abortable]) {
		m.decide(p.Aborted)
	}
}

// propose asks the uncertain sites to join a side that they would give a majority.
func (m *quorum) propose(suspected p.Set) {
	m.in[m.State] |= p.Only(m.Self)
	committable, abortable := m.in[p.Committable], m.in[p.Abortable]
	uncertain := m.in[p.Uncertain] &^ committable &^ abortable &^ suspected
	side := p.PreAbort
	if committable != 0 && m.majority(committable|uncertain) {
		side = p.PreCommit
	} else if !m.majority(abortable | uncertain) {
		return
	}
	m.Send(uncertain&m.Others(), side)
	m.join(side)
}

func (m *quorum) join(side p.Kind) {
	switch {
	case m.State != p.Uncertain:
	case side == p.PreCommit:
		m.Enter(p.Committable, p.Force)
	default:
		m.Enter(p.Abortable, p.Force)
	}
}

func (m *quorum) majority(s p.Set) bool { return 2*(s&m.voters).Len() > m.voters.Len() }

func (m *quorum) decide(outcome p.State) {
	m.Finish(outcome)
	m.Announce(m.Others())
}
