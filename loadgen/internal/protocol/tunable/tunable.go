// Package tunable is the three-phase commit of Pawel Jurczyk and Li Xiong,
// "Adapting Distributed Commit Protocol for Dynamic Metacomputing Frameworks"
// (Emory University, TR-2007-025), which trades consistency for speed.
//
// Without faults it sends the messages of three-phase commit. It has no election.
// A participant that loses the initiator commits if it has had pre-commit. If not,
// it asks the others: it commits if any has had it, and aborts if none has, or
// when the transaction timeout passes. An initiator that loses a participant after
// sending pre-commit is in the unknown-outcome state, and can only watch.
//
// Where the paper leaves a step open:
//
//   - A pre-commit could arrive just after a participant has said that it had
//     none, and then split even the strictest setting. So before it says so, or
//     counts itself, a participant logs a promise to ignore pre-commit.
//   - A participant with no record has aborted, so commits are never forgotten.
//   - The store always writes a prepare record. Below [Full], recovery throws its
//     writes away, and with [NoLog] nothing waits for it.
//   - The transaction timeout starts again after a restart.
package tunable

import (
	"time"

	p "github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// Level is what survives a crash.
type Level string

// The log levels.
const (
	NoLog      Level = "none"       // nothing but committed data
	Optimistic Level = "optimistic" // the state of each transaction
	Full       Level = "full"       // also the writes of prepared branches
)

// New returns the protocol. A timeout of zero is infinite.
func New(level Level, timeout time.Duration) p.Protocol {
	return func(party p.Party) p.Machine {
		s := site{party, level, timeout}
		if party.Initiates() {
			return &coordinator{site: s}
		}
		return &cohort{site: s}
	}
}

type site struct {
	p.Party
	level   Level
	timeout time.Duration
}

func (s *site) Done() bool { return s.State == p.None || s.State.Final() }

func (s *site) log(state p.State) {
	if s.State = state; s.level != NoLog {
		s.Do(p.Force)
	}
}

func (s *site) expired(e p.Event) bool { return s.timeout > 0 && e.Age >= s.timeout }

type coordinator struct {
	site
	awaited            p.Set
	unknown            bool // the paper's state u
	committed, aborted p.Set
}

func (c *coordinator) Step(e p.Event) []p.Effect {
	switch {
	case e.Kind == p.Start:
		c.State, c.awaited = p.Uncertain, c.Participants
		c.Send(c.awaited, p.VoteRequest)
	case e.Kind == p.Ask:
		if c.Done() || c.unknown {
			c.Reply(e, p.No) // it will not decide, so the cohorts must
		}
	case c.Done():
	case c.State == p.Uncertain:
		c.collectVotes(e)
	case c.unknown || e.Kind == p.Recover || e.Kind == p.Report || e.Suspected&c.awaited != 0:
		c.watch(e)
	case e.Kind == p.Tick:
		c.Send(c.awaited, p.PreCommit)
	case e.Kind == p.Ack:
		if c.awaited &^= p.Only(e.From); c.awaited == 0 {
			c.Send(c.Participants, p.Commit)
			c.end(p.Committed)
		}
	}
	return c.Take()
}

func (c *coordinator) collectVotes(e p.Event) {
	switch {
	case e.Kind == p.No || e.Suspected&c.awaited != 0:
		c.Finish(p.Aborted)
		c.Announce(c.Participants)
	case e.Kind == p.Tick:
		c.Send(c.awaited, p.VoteRequest)
	case e.Kind == p.Yes:
		if c.awaited &^= p.Only(e.From); c.awaited == 0 {
			c.awaited = c.Participants
			c.log(p.Committable)
			c.Send(c.awaited, p.PreCommit)
		}
	}
}

// watch waits until the cohorts have all decided.
func (c *coordinator) watch(e p.Event) {
	c.unknown = true
	if e.Kind == p.Report && e.State == p.Committed {
		c.committed |= p.Only(e.From)
	} else if e.Kind == p.Report && (e.State == p.Aborted || e.State == p.None) {
		c.aborted |= p.Only(e.From)
	}
	switch {
	case c.committed == c.Participants:
		c.end(p.Committed)
	case c.aborted == c.Participants && c.level != NoLog: // with no log, they may have forgotten a commit
		c.end(p.Aborted)
	case c.committed|c.aborted == c.Participants || c.expired(e):
		c.end(p.None) // the paper's error state
	case e.Kind == p.Tick || e.Kind == p.Recover:
		c.Send(c.Participants&^c.committed&^c.aborted, p.Ask)
	}
}

func (c *coordinator) end(outcome p.State) {
	c.Enter(outcome, p.Tell)
	if c.level != NoLog {
		c.Enter(p.None, p.Note)
	}
}

type cohort struct {
	site
	lostWrites bool
	without    p.Set // the cohorts that will never have pre-commit
}

func (m *cohort) Step(e p.Event) []p.Effect {
	switch {
	case e.Kind == p.Recover:
		m.recover()
	case e.Kind == p.Prepared:
		m.State = p.Uncertain
		m.Send(p.Only(m.Initiator), p.Yes)
	case e.Kind == p.VoteRequest:
		m.vote(e)
	case m.State == p.Working:
		m.Finish(p.Aborted)
		m.Send(p.Only(m.Initiator), p.No)
	case !m.Done():
		m.await(e)
	}
	if e.Kind == p.PreCommit && m.State == p.Committable {
		m.Reply(e, p.Ack)
	} else if e.Kind == p.PreCommit || e.Kind == p.Ask {
		m.Reply(e, p.Report)
	}
	return m.Take()
}

func (m *cohort) vote(e p.Event) {
	switch {
	case m.State == p.Working && m.level == NoLog:
		m.Do(p.PrepareUnlogged)
	case m.State == p.Working:
		m.Do(p.PrepareMarked)
	case m.State == p.Uncertain:
		m.Reply(e, p.Yes)
	case m.State != p.Committable && m.State != p.Committed:
		m.Reply(e, p.No)
	}
}

func (m *cohort) recover() {
	m.lostWrites = m.level != Full
	if m.level == NoLog {
		m.Enter(p.None, p.Undo)
	} else {
		m.timeOut()
	}
}

func (m *cohort) await(e p.Event) {
	fromPeer := e.Kind == p.Report
	switch {
	case e.Kind == p.Commit || fromPeer && (e.State == p.Committable || e.State == p.Committed):
		m.commit()
	case m.State != p.Committable && (e.Kind == p.Abort || m.expired(e) || fromPeer && e.State != p.Abortable):
		m.Finish(p.Aborted)
	case fromPeer:
		m.without |= p.Only(e.From)
		m.count()
	case e.Kind == p.PreCommit && m.State == p.Uncertain:
		m.log(p.Committable)
	case e.Kind == p.Ask:
		m.promise()
	case e.Kind == p.No || e.Suspected.Has(m.Initiator) || e.Kind == p.Tick && m.State == p.Abortable:
		m.timeOut()
	case e.Kind == p.Tick:
		m.Send(p.Only(m.Initiator), p.Ask)
	}
}

// timeOut is the paper's transition on a timeout or a failure.
func (m *cohort) timeOut() {
	if m.State == p.Committable || m.State == p.Committed {
		m.commit()
		return
	}
	m.promise()
	m.Send(m.Participants&m.Others()&^m.without, p.Ask)
	m.count()
}

func (m *cohort) promise() {
	if m.State == p.Uncertain {
		m.log(p.Abortable)
	}
}

func (m *cohort) count() {
	if m.State == p.Abortable && m.without|p.Only(m.Self) == m.Participants {
		m.Finish(p.Aborted)
	}
}

func (m *cohort) commit() {
	if m.lostWrites {
		m.log(p.Committed)
		m.Do(p.Undo)
		return
	}
	m.Finish(p.Committed)
	if m.level != Full {
		m.Do(p.Sync) // nothing else would bring the writes back
	}
}
