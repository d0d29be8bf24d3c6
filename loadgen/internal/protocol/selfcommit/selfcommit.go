// Package selfcommit is commit without a coordinator, after "Attainability of
// the Lower Bound of the Processing Time of Highly Available Distributed
// Transactions" (2018), with participants that are not replicated.
//
//	initiator ─── vote-request ─▶ participants    each forces its prepare record
//	participants ──── yes ──────▶ every site      with all votes in, each commits
//
// The votes are the outcome. So nobody may give up on a missing one: the protocol
// ends without its initiator, but blocks while a vote is with a dead participant.
//
// Where the article leaves a choice:
//
//   - A participant that hears from another before it hears from the initiator
//     takes that as the request to vote, since all work is over by then.
//   - A message names all the yes votes that its sender knows of.
//   - Sites ask again for missing votes. One with no record answers no, so even
//     a branch that only read forces its vote, and commits are never forgotten.
//
// With hints, a callee prepares when its work returns. An early vote travels in the reply,
// and then in the later calls. So the last callee has all votes but those of stores that
// declined. It sends them on with its own, and if none is missing, it commits after one
// sync and no message.
//
// An early voter cannot take its vote back. When it is wounded, or the initiator is no
// longer at work, it demands the missing votes, and so gets a no from whoever is still
// working. A site with no record forces that no, since its call may be yet to come.
package selfcommit

import p "github.com/optcommit/optcommit/loadgen/internal/protocol"

// New is the [p.Protocol].
func New(party p.Party) p.Machine {
	if party.Initiates() {
		return &initiator{site{Party: party}}
	}
	return &participant{site: site{Party: party}}
}

type site struct {
	p.Party
	unsure bool // that the work was over when it began to wait for votes
}

func (s *site) Done() bool { return s.State != p.Working && s.State != p.Uncertain }

// missing returns the other sites whose votes this one lacks.
func (s *site) missing() p.Set { return s.Participants & s.Others() &^ s.Voters }

func (s *site) askAgain() {
	if s.unsure {
		s.Send(s.missing(), p.Demand)
	} else {
		s.Send(s.missing(), p.Ask)
	}
}

// settle ends a step, with the commit if no vote is missing.
func (s *site) settle() []p.Effect {
	if s.State == p.Uncertain && s.missing() == 0 {
		s.Finish(p.Committed)
	}
	return s.Take()
}

// refuse is for a site that knows of a vote that will never be yes.
func (s *site) refuse() {
	s.Finish(p.Aborted)
	s.Send(s.Others(), p.No)
}

// initiator is Working while it makes calls with hints.
type initiator struct{ site }

func (m *initiator) Step(e p.Event) []p.Effect {
	m.Voters |= e.Voters
	switch {
	case e.Kind == p.Open:
		m.State = p.Working
	case e.Kind == p.Start || e.Kind == p.Close && m.State == p.Working:
		m.State = p.Uncertain
		m.Send(m.missing(), p.VoteRequest)
	case e.Kind == p.Ask && m.State != p.Working:
		m.Reply(e, p.Wound)
	case m.Done():
	case e.Kind == p.No:
		m.Finish(p.Aborted)
	case e.Kind == p.Refused:
		m.refuse()
	case e.Kind == p.Lost:
		m.State, m.unsure = p.Uncertain, true
		m.askAgain()
	case e.Kind == p.Tick && m.State == p.Uncertain:
		m.askAgain()
	}
	return m.settle()
}

type participant struct {
	site
	called bool // a reply waits for the vote
	early  bool // the work may be going on elsewhere, and this site is content to wait
}

func (m *participant) Step(e p.Event) []p.Effect {
	m.Voters |= e.Voters
	switch {
	case m.Done():
		m.answerFromRecord(e)
	case e.Kind == p.No:
		m.Finish(p.Aborted)
	case m.State == p.Working:
		m.vote(e)
	default:
		m.await(e)
	}
	if m.called && m.State != p.Working {
		m.called = false
		m.Do(p.Tell)
	}
	return m.settle()
}

func (m *participant) vote(e p.Event) {
	switch e.Kind {
	case p.DoneHere, p.Last:
		m.called, m.early = true, e.Kind == p.DoneHere
		m.Do(p.PrepareMarked)
	case p.VoteRequest, p.Yes, p.Ask:
		m.Do(p.PrepareMarked)
	case p.Prepared:
		if m.State, m.Voters = p.Uncertain, m.Voters|p.Only(m.Self); !m.early {
			m.Send(m.Others(), p.Yes)
		}
	case p.Refused, p.Demand:
		m.refuse()
	}
}

// await is for a site that has voted. A request that a peer's vote overtook needs no answer.
func (m *participant) await(e p.Event) {
	switch {
	case e.Kind == p.Ask || e.Kind == p.Demand:
		m.repeatYes(e)
	case e.Kind == p.Yes: // unasked, so the work is over
		m.early = false
	case e.Kind == p.Tick && m.early && !e.Suspected.Has(m.Initiator):
		m.Send(p.Only(m.Initiator), p.Ask)
	case e.Kind == p.Tick || e.Kind == p.Recover || e.Kind == p.Wound && m.early:
		m.early, m.unsure = false, m.unsure || m.early || e.Kind == p.Recover
		m.askAgain()
	}
}

func (m *participant) answerFromRecord(e p.Event) {
	switch {
	case e.Kind == p.DoneHere || e.Kind == p.Last:
		m.Do(p.Tell)
	case m.State == p.Committed:
		if e.Kind == p.Ask || e.Kind == p.Demand {
			m.repeatYes(e)
		}
	case e.Kind == p.Ask || e.Kind == p.Demand || e.Kind == p.VoteRequest:
		if m.State == p.None && e.Kind == p.Demand {
			m.Enter(p.Aborted, p.Force)
		}
		m.Send(m.Others(), p.No)
	}
}

func (m *participant) repeatYes(e p.Event) {
	m.Voters |= p.Only(m.Self)
	m.Reply(e, p.Yes)
}
