// Package txn is the vocabulary that members and participants share: transaction
// IDs, branches, commands and answers, with their limits and their encoding.
package txn

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

// Limits, each with its reason.
const (
	MaxBranches = 64   // of one transaction: one bit each, and every vote lists them all
	MaxAfter    = 256  // lenders in one vote
	MaxRefs     = 1024 // branches or IDs in one report or query: fits a message

	// MaxTimeout bounds how long an abort must be remembered.
	MaxTimeout = 5 * time.Minute
	// MaxAhead is how far a deadline may lie beyond a logged stamp. The extra is
	// for the time since that stamp.
	MaxAhead = MaxTimeout + time.Minute
)

// ID names a transaction: its cluster (8 bytes), its deadline in milliseconds of
// cluster time (6) and random bytes (14), of which 6 may hold its origin.
type ID [28]byte

// NewID returns a fresh ID. The deadline is rounded down.
func NewID(cluster uint64, deadline time.Duration) (id ID) {
	binary.BigEndian.PutUint64(id[6:], uint64(deadline.Milliseconds()))
	binary.BigEndian.PutUint64(id[:], cluster)
	_, _ = rand.Read(id[14:]) // never fails
	return id
}

// Cluster returns the identity of the cluster that decides the transaction.
func (id ID) Cluster() uint64 { return binary.BigEndian.Uint64(id[:]) }

// Deadline returns the cluster time from which the transaction cannot commit.
func (id ID) Deadline() time.Duration {
	const most = (1<<63 - 1) / uint64(time.Millisecond)
	return time.Duration(min(binary.BigEndian.Uint64(id[6:])&(1<<48-1), most)) * time.Millisecond
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Compare orders the IDs of one cluster by deadline.
func Compare(a, b ID) int { return bytes.Compare(a[:], b[:]) }

// ParseID reads what String wrote, in either case and with spaces around it.
func ParseID(text string) (ID, error) {
	raw, err := hex.DecodeString(strings.TrimSpace(text))
	if err != nil || len(raw) != len(ID{}) {
		return ID{}, fmt.Errorf("%.70q is not a transaction ID: one has %d hexadecimal digits", text, 2*len(ID{}))
	}
	return ID(raw), nil
}

// Process identifies one life of a client: its multicast sender.
type Process uint64

// Branch is an entry in a transaction's list. Its nonce is unique in the list.
type Branch struct {
	Participant string
	Nonce       uint64
	Process     Process
}

// Find returns the place of a nonce in a list, or -1.
func Find(list []Branch, nonce uint64) int {
	return slices.IndexFunc(list, func(b Branch) bool { return b.Nonce == nonce })
}

// Ref names a branch of any transaction.
type Ref struct {
	Txn   ID
	Nonce uint64
}

// Op is the kind of a Command. wire/commit.proto lists the fields of each.
type Op = wire.Op

// The commands.
const (
	OpVote     = wire.Op_OP_VOTE
	OpCommit   = wire.Op_OP_COMMIT
	OpAbort    = wire.Op_OP_ABORT
	OpApplied  = wire.Op_OP_APPLIED
	OpBind     = wire.Op_OP_BIND
	OpDoubt    = wire.Op_OP_DOUBT
	OpRetire   = wire.Op_OP_RETIRE
	OpSettle   = wire.Op_OP_SETTLE
	OpSettings = wire.Op_OP_SETTINGS

	OpEarlyVote = wire.Op_OP_EARLY_VOTE
)

// Command is a multicast message. Once made, it is shared and never changed.
type Command struct {
	Op        Op
	Txn       ID
	Branches  []Branch
	DryRun    bool
	Reason    Reason
	Initiator Process // if the sender has closed the list for it

	Participant string // in a vote, taken from the list
	Store       uint64
	Nonce       uint64
	Wrote       bool
	Lends       bool
	Refs        []Ref

	Commit      bool
	Retention   time.Duration
	MaxRetained int
}

// Verdict is what is known of a transaction.
type Verdict = wire.Verdict

// The verdicts.
const (
	Pending      = wire.Verdict_VERDICT_PENDING
	OptCommitted = wire.Verdict_VERDICT_OPT_COMMITTED
	Committed    = wire.Verdict_VERDICT_COMMITTED
	Aborted      = wire.Verdict_VERDICT_ABORTED
	Forgotten    = wire.Verdict_VERDICT_FORGOTTEN
	InDoubt      = wire.Verdict_VERDICT_IN_DOUBT
)

// Answer is a verdict with its details.
type Answer struct {
	Verdict Verdict
	Reason  Reason   // of an abort
	Nonces  []uint64 // the listed branches, of a commit or opt-commit
	Settled bool     // by an operator; with no Nonces, for every prepared branch
	Applied bool     // every writer has acknowledged the commit
}

// Final reports whether there is nothing more to learn of the outcome.
func (a Answer) Final() bool {
	return a.Verdict == Committed || a.Verdict == Aborted || a.Verdict == Forgotten
}

// Covers reports whether a commit or opt-commit holds for a prepared branch.
func (a Answer) Covers(nonce uint64) bool {
	all := a.Settled && len(a.Nonces) == 0
	return (a.Verdict == Committed || a.Verdict == OptCommitted) && (all || slices.Contains(a.Nonces, nonce))
}

// Reason says why a transaction aborted.
type Reason = wire.Reason

// The reasons.
const (
	Conflict       = wire.Reason_REASON_CONFLICT
	LenderAborted  = wire.Reason_REASON_LENDER_ABORTED
	Refused        = wire.Reason_REASON_REFUSED
	Requested      = wire.Reason_REASON_REQUESTED
	Deadline       = wire.Reason_REASON_DEADLINE
	VoteMissing    = wire.Reason_REASON_VOTE_MISSING
	ProcessGone    = wire.Reason_REASON_PROCESS_GONE
	ListsDiffer    = wire.Reason_REASON_LISTS_DIFFER
	ReceiptMissing = wire.Reason_REASON_RECEIPT_MISSING
	WrongStore     = wire.Reason_REASON_WRONG_STORE
	Overloaded     = wire.Reason_REASON_OVERLOADED
	Declined       = wire.Reason_REASON_DECLINED
	Operator       = wire.Reason_REASON_OPERATOR
	StoreBehind    = wire.Reason_REASON_STORE_BEHIND
)

// Asked returns the reason of an abort that was asked for with r. Declined would
// vouch for the reads, which only a dry run with every vote can do.
func Asked(r Reason) Reason {
	if r <= 0 || r > math.MaxUint8 || r == Declined {
		return Refused
	}
	return r
}

// ReasonName returns a reason as a short label, such as "lender_aborted".
func ReasonName(r Reason) string { return strings.ToLower(strings.TrimPrefix(r.String(), "REASON_")) }
