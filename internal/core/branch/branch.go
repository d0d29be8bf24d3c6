// Package branch is the life cycle of one branch at a participant, as a pure state
// machine: each event returns what the shell must do.
//
//	Working ─ Prepare ─▶ Preparing ─ Prepared ─▶ Voted ─ committed ─▶ Committing ─▶ Done
//	   │                     │                     │
//	   └── fail, any outcome ┴─────────────────────┴─ aborted, forgotten, ─▶ RollingBack ─▶ Done
//	                                                  committed without it
//
// Until it has voted yes a branch may roll back at will, since only its own
// process can cast that vote. From then on only the group's answer moves it.
// Every event may come twice, late or out of order.
//
// # Sharing
//
// A visit is one run of a call in a process. The visits of one transaction share a
// branch, and no store can take one visit's work out again. So the branch may commit
// only if the initiator has the receipt of every one of them. The list proves that:
//
//   - The visit that opens the branch lists its nonce.
//   - Each later visit draws a random share, and lists that as an entry of its own,
//     a tally. Callers add tallies up, so that the list stays short.
//   - Before it prepares, a process checks that the tallies in the list add up to the
//     shares of its listed branches. Then each branch votes for its tallies too.
//
// To the cluster, and to a caller that does not know these rules, a tally is a
// branch that wrote nothing.
package branch

import "github.com/optcommit/optcommit/internal/core/txn"

// State is a place in the life cycle.
type State uint8

// The states.
const (
	Working   State = iota
	Preparing       // the store is writing the prepare record
	Doomed          // the same, but the branch will roll back when that returns
	Voted
	Committing
	RollingBack
	Done
)

// Actions is a set of things to do.
type Actions uint8

// The actions.
const (
	StartPrepare  Actions = 1 << iota // call the store, and report with Prepared
	CancelPrepare                     // hurry that call
	VoteYes
	RequestAbort // which is also the no vote
	Lend
	Commit      // call the store until it succeeds, and report with Finished
	Rollback    // the same
	Acknowledge // report "applied", once the store vouches that it is durable
)

// Machine is one branch. It is a plain value.
type Machine struct {
	Nonce   uint64
	State   State  // only events change it
	Early   bool   // it began to prepare without the list; only events change it
	shared  bool   // Share has admitted a visit
	tally   uint64 // the sum of the shares that Share has taken; fixed once the branch is closed
	running int    // calls of Enter that await their Leave
	wrote   bool   // its yes vote said so
	lends   bool   // its yes vote said so, and it has not lent yet
}

// Enter admits a piece of the application's work, if the branch is still open.
func (m *Machine) Enter() bool {
	if m.State == Working {
		m.running++
	}
	return m.State == Working
}

// Leave ends a piece of work that Enter admitted.
func (m *Machine) Leave() { m.running-- }

// Prepare closes the branch, given the transaction's list.
func (m *Machine) Prepare(list []txn.Branch) Actions {
	switch {
	case m.State != Working:
		return 0
	case txn.Find(list, m.Nonce) < 0:
		return m.drop() // the transaction goes on without it
	case m.running > 0:
		return m.Fail()
	}
	m.State = Preparing
	return StartPrepare
}

// MayPrepareEarly reports whether the branch can vote before it has seen the list. A
// shared one cannot: only the list shows that every visit's work is meant to commit.
func (m *Machine) MayPrepareEarly() bool { return m.State == Working && m.running == 0 && !m.shared }

// PrepareEarly closes the branch, if it may vote without the list.
func (m *Machine) PrepareEarly() Actions {
	if !m.MayPrepareEarly() {
		return 0
	}
	m.State, m.Early = Preparing, true
	return StartPrepare
}

// Prepared reports that the store's prepare has returned; if ok, durably.
func (m *Machine) Prepared(ok, wrote, lends bool) Actions {
	switch {
	case m.State == Doomed:
		m.State = RollingBack
		return Rollback
	case m.State != Preparing:
		return 0
	case !ok:
		m.State = RollingBack
		return Rollback | RequestAbort
	}
	m.State, m.wrote, m.lends = Voted, wrote, lends
	return VoteYes
}

// Fail reports a local reason to abort: a wound, a cascade, a deadline.
func (m *Machine) Fail() Actions {
	if m.State == Working || m.State == Preparing || m.State == Voted {
		return m.drop() | RequestAbort
	}
	return 0
}

// drop rolls back a branch that has not voted.
func (m *Machine) drop() Actions {
	switch m.State {
	case Working:
		m.State = RollingBack
		return Rollback
	case Preparing:
		m.State = Doomed
		return CancelPrepare
	default:
		return 0
	}
}

// Hear takes the group's answer.
func (m *Machine) Hear(a txn.Answer) Actions {
	if m.State != Voted {
		if a.Final() || a.Verdict == txn.InDoubt { // if it is a commit, this branch is not part of it
			return m.drop()
		}
		return 0
	}
	if commit, known := Fate(a, m.Nonce); known && commit {
		m.State = Committing
		return Commit
	} else if known {
		m.State = RollingBack
		return Rollback
	}
	if m.lends && a.Covers(m.Nonce) {
		m.lends = false
		return Lend
	}
	return 0
}

// Abandon reports that the process stops serving the branch. If that has voted, it
// stays prepared in its store for recovery, and Abandon returns true.
func (m *Machine) Abandon() bool {
	voted := m.State == Voted
	if voted {
		m.State = Done
	}
	return voted
}

// Finished reports that the store has committed or rolled back.
func (m *Machine) Finished() (actions Actions) {
	if m.State == Committing && m.wrote {
		actions = Acknowledge
	}
	m.State = Done
	return actions
}

// Fate says what an answer means for a prepared branch, live or recovered.
// "Forgotten" means roll back: had the transaction committed, the group would be
// waiting for this branch to report it applied.
func Fate(a txn.Answer, nonce uint64) (commit, known bool) {
	return a.Verdict == txn.Committed && a.Covers(nonce), a.Final()
}
