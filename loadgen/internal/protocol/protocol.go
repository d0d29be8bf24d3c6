// Package protocol is the vocabulary of the reference commit protocols, which
// loadgen compares optcommit with. Each is a pure state machine in a package
// below this one, and package site runs any of them on real disks and QUIC.
//
// A [Machine] plays one site's part in one transaction. It takes an [Event] and
// returns [Effect]s, which are carried out in order: one that waits for the disk
// holds up those after it, and the next event. A crash may cut the list anywhere.
//
// Without hints, work is over before a machine starts. A site drops a machine that is
// done. A later message gets a new one, made from the [State] that the site remembers.
//
// Messages may be lost. The papers' timeouts are split in two, so that a slow
// disk is not taken for a dead site: a [Tick] is a cue to send again, and it
// names the sites that have fallen silent.
//
// To add a protocol, write a [Protocol] and name it in package settings. The designs that
// keep replicas are below this package too, but have inputs of their own: see package replica.
package protocol

import (
	"fmt"
	"iter"
	"math/bits"
	"time"
)

// Site is a participant or an initiator.
type Site uint8

// MaxSites is how many sites a [Set] holds.
const MaxSites = 64

// Set is a set of sites.
type Set uint64

// Only returns the set of s alone.
func Only(s Site) Set { return 1 << s }

// Has reports whether site is in s.
func (s Set) Has(site Site) bool { return s&Only(site) != 0 }

// Len counts the sites.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// First returns the lowest site of a set that is not empty.
func (s Set) First() Site { return Site(bits.TrailingZeros64(uint64(s))) }

// All yields the sites, lowest first.
func (s Set) All() iter.Seq[Site] {
	return func(yield func(Site) bool) {
		for rest := s; rest != 0 && yield(rest.First()); rest &= rest - 1 {
		}
	}
}

// Txn names a transaction. Since the name lists the sites, so do every message
// and every prepare record.
type Txn struct {
	Initiator    Site
	Serial       uint64
	Participants Set
}

// Sites returns the participants and the initiator.
func (t Txn) Sites() Set { return t.Participants | Only(t.Initiator) }

// Elect returns the coordinator when some sites are down: the initiator, or else
// the lowest participant.
func (t Txn) Elect(down Set) Site {
	if !down.Has(t.Initiator) {
		return t.Initiator
	}
	return (t.Participants &^ down).First()
}

// State is how far a site has got with a transaction.
type State uint8

// The states.
const (
	None        State = iota // the site has no record
	Working                  // the branch is open, and has not voted
	Uncertain                // it voted yes; for an initiator, it awaits votes
	Committable              // it knows that all voted yes
	Abortable                // it has promised never to become Committable
	Recovering               // it restarted, and may have forgotten being Committable
	Committed
	Aborted
)

// Final reports whether s is an outcome.
func (s State) Final() bool { return s == Committed || s == Aborted }

func (s State) String() string {
	return [...]string{"none", "working", "uncertain", "committable", "abortable", "recovering", "committed", "aborted"}[s]
}

// Kind is a kind of event.
type Kind uint8

// Messages, and then the events that arise within a site.
const (
	VoteRequest Kind = iota
	Yes
	No
	PreCommit
	PreAbort
	Commit
	Abort
	Ack
	Ask          // for the outcome, or failing that the state
	StateRequest // the same from an elected coordinator
	Report       // of the sender's state
	Demand       // Ask, from a site that does not know that the work is over
	Wound        // an early voter must stop waiting; also an event, when an older branch wants its locks
	Abandon      // the initiator will not ask to commit; no machine sees this

	Start    // the application asks to commit
	Recover  // the site restarted with a prepared branch or an initiator's record
	Prepared // the result of a prepare effect, and the next event after it
	Refused  // its other result
	Tick

	// With hints, these take the place of Start. The initiator gets Open before its first
	// call, and then Close, Refused (a call failed), or Lost (the last has no reply).
	Open
	Close
	Lost
	// A callee gets one of these when its work has succeeded, and must answer with Tell.
	DoneHere // only if its store agrees to vote early
	Last     // all work is over
)

func (k Kind) String() string {
	return [...]string{
		"vote-request", "yes", "no", "pre-commit", "pre-abort", "commit", "abort", "ack", "ask", "state-request",
		"report", "demand", "wound", "abandon", "start", "recover", "prepared", "refused", "tick",
		"open", "close", "lost", "done-here", "last",
	}[k]
}

// Event is a machine's input.
type Event struct {
	Kind Kind
	// Of a message: its sender, and the sender's state.
	From  Site
	State State
	// Of a message: the sender's Party.Voters. Of a hint or Close: the callees that have taken theirs.
	Voters Set
	// Of a tick: the silent sites, and the machine's age.
	Suspected Set
	Age       time.Duration
}

// Op is a kind of effect.
type Op uint8

// The effects.
const (
	Send Op = iota
	// Prepare waits until the branch's writes are synced, if it has any.
	Prepare
	// PrepareMarked also adds a mark to the writes. So even a reader's vote is
	// durable, and a restarted site tells a commit from an abort for ever.
	PrepareMarked
	// PrepareUnlogged keeps the locks safe, but waits for no sync.
	PrepareUnlogged
	// Force logs a state and waits for the sync.
	Force
	// Note logs a state along with some later Force. None erases the record.
	Note
	// Apply commits the branch and frees its locks. Like Undo, it becomes
	// durable along with some later sync.
	Apply
	// Undo rolls the branch back.
	Undo
	// Sync waits until Apply is durable.
	Sync
	// Tell gives the application the outcome, or None if there is none to give. At a callee
	// it releases the reply, in which None or Aborted means that the call has failed.
	Tell
)

// Effect is something that a machine wants done.
type Effect struct {
	Op     Op
	To     Site // of Send
	Kind   Kind // of Send
	Voters Set  // of Send
	State  State
}

// Machine is one site's part in one transaction.
type Machine interface {
	Step(Event) []Effect
	// Done reports that the machine waits for nothing.
	Done() bool
}

// Protocol makes machines.
type Protocol func(Party) Machine

const txnFormat = "%02x-%016x-%x"

// String sorts one initiator's transactions by their serial numbers.
func (t Txn) String() string { return fmt.Sprintf(txnFormat, t.Initiator, t.Serial, t.Participants) }

// ParseTxn reads what [Txn.String] wrote.
func ParseTxn(text string) (t Txn, err error) {
	if _, err := fmt.Sscanf(text, txnFormat, &t.Initiator, &t.Serial, &t.Participants); err != nil {
		return t, fmt.Errorf("%q does not name a transaction: %w", text, err)
	}
	return t, nil
}
