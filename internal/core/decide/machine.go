package decide

import (
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// Defaults and limits. Members must agree on them, so they are part of the log's
// format.
const (
	DefaultRetention   = 2 * time.Minute
	DefaultMaxRetained = 1_000_000

	MaxOpen   = 100_000 // undecided transactions; further ones abort at once
	MaxStores = 10_000  // participants
)

// Machine is the replicated state. It is given the def-delivered commands, and its
// outcomes are final.
//
// A transaction is in at most one of open, commits, aborts, inDoubt and settled.
type Machine struct {
	voting

	// horizon never moves back, nor past now. No commit with a later deadline has
	// been dropped.
	horizon     time.Duration
	retention   time.Duration // the most by which horizon trails now
	maxRetained int           // past this many commits, horizon moves up as far as now

	commits ledger // until horizon passes their deadlines
	aborts  ledger // until their deadlines
	owed    owed   // commits that are kept whatever the horizon

	gaps    []gap              // one for each disaster, in order; none ends after now
	inDoubt map[txn.ID]*record // deadline in a gap, and some branch known
	settled map[txn.ID]ruling  // deadline in a gap; never dropped
}

// New returns the state of a new cluster.
func New() *Machine {
	m := &Machine{
		retention: DefaultRetention, maxRetained: DefaultMaxRetained,
		owed: newOwed(), inDoubt: map[txn.ID]*record{}, settled: map[txn.ID]ruling{},
	}
	m.voting = voting{role: m, open: map[txn.ID]*record{}, stores: map[string]uint64{}, retired: map[uint64]string{}}
	return m
}

// Apply runs a checked command that was stamped now. The effects are valid until
// the next call that changes the machine.
func (m *Machine) Apply(now time.Duration, from txn.Process, c *txn.Command) []Effect {
	m.Advance(now)
	switch c.Op {
	case txn.OpVote, txn.OpEarlyVote, txn.OpCommit, txn.OpAbort:
		m.count(from, c)
	case txn.OpBind:
		m.bind(c.Participant, c.Store)
	case txn.OpRetire:
		if m.retire(c) {
			m.owed.dropAll(c.Participant)
		}
	case txn.OpApplied:
		m.applied(c)
	case txn.OpDoubt:
		m.doubt(c)
	case txn.OpSettle:
		m.settle(c.Txn, c.Commit)
	case txn.OpSettings:
		m.retention, m.maxRetained = c.Retention, c.MaxRetained
	default:
	}
	return m.effects
}

// Advance lets cluster time pass.
func (m *Machine) Advance(now time.Duration) []Effect {
	if m.advance(now) {
		m.forget()
	}
	return m.effects
}

// Answer returns what is known of a transaction. A final answer is a stable
// fact, so a member that lags may give it.
func (m *Machine) Answer(id txn.ID) txn.Answer {
	if m.open[id] != nil {
		return txn.Answer{}
	}
	return m.remembered(id, m.now)
}

func (m *Machine) answer(id txn.ID) txn.Answer { return m.Answer(id) }

func (m *Machine) commitRequested(*record) {}

func (m *Machine) lenderDecided(*record, txn.ID) {}

// late repeats the answer to those whom the command names.
func (m *Machine) late(from txn.Process, c *txn.Command, a txn.Answer) {
	if a.Verdict == txn.InDoubt {
		m.noteLateVote(c)
	}
	m.effects = append(m.effects, Effect{
		Notice: txn.Notice{Txn: c.Txn, Answer: a}, branches: c.Branches, notify: everyone,
		also: [3]txn.Process{from, c.Initiator},
	})
}

// concluded keeps an outcome, and announces it.
func (m *Machine) concluded(r *record, a txn.Answer, from txn.Process) {
	if a.Verdict == txn.Aborted {
		m.aborts.add(r.id, byte(a.Reason), nil)
	} else {
		m.commits.add(r.id, byte(len(a.Nonces)), a.Nonces)
		m.owed.add(r.id, owedCommit{decided: m.now, branches: r.branches, owing: r.wrote})
	}
	m.effects = append(m.effects, Effect{
		Notice: txn.Notice{Txn: r.id, Answer: a}, Decided: true, Opened: r.opened,
		branches: r.branches, notify: everyone, early: r.early, also: [3]txn.Process{r.closer, from, r.initiator},
	})
}
