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
//   - Sites ask again for missing votes. One with no record answers no, so even
//     a branch that only read forces its vote, and commits are never forgotten.
package selfcommit

import p "github.com/optcommit/optcommit/loadgen/internal/protocol"

// New is the [p.Protocol].
func New(party p.Party) p.Machine {
	return &machine{Party: party, awaited: party.Participants &^ p.Only(party.Self)}
}

type machine struct {
	p.Party
	awaited p.Set // the votes that are missing
}

func (m *machine) Done() bool { return m.State != p.Working && m.State != p.Uncertain }

func (m *machine) Step(e p.Event) []p.Effect {
	switch {
	case e.Kind == p.Start:
		m.State = p.Uncertain
		m.Send(m.awaited, p.VoteRequest)
	case m.Done():
		m.answer(e)
	case e.Kind == p.No:
		m.Finish(p.Aborted)
	case e.Kind == p.Refused:
		m.Finish(p.Aborted)
		m.Send(m.Others(), p.No)
	case e.Kind == p.Prepared:
		m.State = p.Uncertain
		m.Send(m.Others(), p.Yes)
	case e.Kind == p.Tick || e.Kind == p.Recover:
		m.Send(m.awaited, p.Ask)
	default:
		if e.Kind == p.Yes {
			m.awaited &^= p.Only(e.From)
		}
		if m.State == p.Working {
			m.Do(p.PrepareMarked)
		} else {
			m.answer(e)
		}
	}
	if m.State == p.Uncertain && m.awaited == 0 {
		m.Finish(p.Committed)
	}
	return m.Take()
}

// answer repeats the vote. A request that a peer's vote overtook needs no answer.
func (m *machine) answer(e p.Event) {
	voted := m.State == p.Uncertain || m.State == p.Committed
	switch {
	case voted && e.Kind == p.Ask:
		m.Reply(e, p.Yes)
	case !voted && (e.Kind == p.Ask || e.Kind == p.VoteRequest):
		m.Send(m.Others(), p.No)
	}
}
