package explore

import (
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

type kind string

const (
	// These cross the network.
	command kind = "command"
	notice  kind = "notice"
	owed    kind = "owed"
	// A second copy of a call. It opens a branch that no list will have.
	lateCall kind = "late call"
	// A visit that shares the branch, and whose receipt nobody adds.
	lostTry kind = "lost try"

	// These arrive at once. Their senders choose the moment.
	call    kind = "call"
	receipt kind = "receipt"
	query   kind = "query"
	gone    kind = "process gone"
	// Not a message of the product: it tells the checks what a callee that closes the list has read.
	closing kind = "callee closes the list"

	// A node does these by itself.
	proceed    kind = "proceed"
	wound      kind = "wound"
	syncDisk   kind = "sync"
	defDeliver kind = "def-deliver"
	follow     kind = "follower applies"
	poll       kind = "poll"
	tick       kind = "time passes"
	revive     kind = "power returns"
	upgrade    kind = "hears of the switch"

	// Faults. So is a tick while there is something else to do.
	cutOff   kind = "leader is cut off"
	failover kind = "leader changes"
	restore  kind = "follower restores a snapshot"
	restart  kind = "power blinks"
	outage   kind = "power fails for long"
	die      kind = "initiator dies"
	giveUp   kind = "initiator gives up after its last call"
)

// A process's hundreds are its node. The rest is a store's life, or an
// initiator's transaction.
const (
	groupNode = iota
	clientsNode
	firstStore

	leader txn.Process = 1
)

func process(node, n int) txn.Process { return txn.Process(100*node + n) }

// message is any input of a node. It never changes once it is sent.
type message struct {
	kind     kind
	from, to txn.Process

	command *txn.Command
	notice  txn.Notice
	refs    []txn.Ref
	txn     int
	op      op
	nonce   uint64
	value   string
	failed  bool
	at      time.Duration
	token   token // of a call
	acted   hint  // of a receipt: what the callee has acted on

	hash uint64 // set by the search
}

func (m *message) node() int { return int(m.to / 100) }

func (m *message) instant() bool {
	return m.kind == call || m.kind == receipt || m.kind == query || m.kind == gone || m.kind == closing
}

// String has all that a node acts on, so it serves as a fingerprint.
func (m *message) String() string {
	s := fmt.Sprintf("%d: %s", m.to, m.kind)
	switch m.kind {
	case command:
		c := m.command
		if c.AboutTxn() {
			s += " " + letter(index(c.Txn))
		}
		return s + fmt.Sprintf(" %v from %d %v nonce=%d wrote=%t lends=%t dry=%t refs=%v %v for %d",
			c.Op, m.from, c.Branches, c.Nonce, c.Wrote, c.Lends, c.DryRun, noncesOf(c.Refs), c.Reason, c.Initiator)
	case notice:
		n := m.notice
		return s + fmt.Sprintf(" %s %v %v prepare=%v dry=%t declined=%t",
			letter(index(n.Txn)), n.Verdict, n.Nonces, n.Prepare, n.DryRun, n.Reason == txn.Declined)
	case owed, query:
		return s + fmt.Sprintf(" from %d %v", m.from, noncesOf(m.refs))
	case proceed, die, lostTry, giveUp:
		return s + " " + letter(m.txn)
	case call, lateCall:
		return s + fmt.Sprintf(" %s %+v nonce=%d %+v", letter(m.txn), m.op, m.nonce, m.token)
	case closing:
		return s + fmt.Sprintf(" %s %v read=%q", letter(m.txn), m.token.list, m.value)
	case receipt:
		return s + fmt.Sprintf(" %s from %d nonce=%d read=%q failed=%t acted=%q",
			letter(m.txn), m.from, m.nonce, m.value, m.failed, m.acted)
	default:
		return s + fmt.Sprint(" ", m.from, m.nonce, m.at)
	}
}

func noncesOf(refs []txn.Ref) (nonces []uint64) {
	for _, r := range refs {
		nonces = append(nonces, r.Nonce)
	}
	return nonces
}

// outbox takes what one input leads to.
type outbox struct {
	messages []*message
	cascades int // borrowers that a lender took with it
	sights   []sight
}

func (o *outbox) saw(s sight) { o.sights = append(o.sights, s) }

func (o *outbox) send(m message) { o.messages = append(o.messages, &m) }

func (o *outbox) multicast(from txn.Process, c txn.Command) {
	o.send(message{kind: command, from: from, to: leader, command: &c})
}

// node is a deterministic party.
type node interface {
	handle(*message, *outbox)
	moves() []*message  // what it can do by itself now
	faults() []*message // what can befall it

	// For the search. After freeze, which returns a fingerprint, a node handles
	// nothing more, but its clones do.
	freeze() string
	clone() node
}

// violation is what a failed check panics with.
type violation string

func violate(format string, args ...any) { panic(violation(fmt.Sprintf(format, args...))) }

func must(err error) {
	if err != nil {
		violate("a machine refused a call: %v", err)
	}
}

func catch(f func()) (v violation) {
	defer func() {
		if p := recover(); p != nil {
			var ok bool
			if v, ok = p.(violation); !ok {
				panic(p)
			}
		}
	}()
	f()
	return ""
}
