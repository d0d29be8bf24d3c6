package locktable

import (
	"cmp"
	"errors"
	"time"
)

// Mode says when locks are lent.
type Mode uint8

// The modes.
const (
	Chain Mode = iota // at opt-commit; a borrower votes at once
	Off               // never
	Hold              // at opt-commit; a borrower votes once its lenders have committed
	Eager             // as the owner prepares; a borrower votes at once
)

const (
	// DefaultMaxDepth is the depth limit of a Config that sets none.
	DefaultMaxDepth = 64
	// MaxAfter is the most lenders that one vote can name.
	MaxAfter = 256
	// LockSize is what a lock adds to its owner's size, besides the key.
	LockSize = 64
)

// Config holds a table's settings.
type Config struct {
	Mode Mode
	// MaxDepth is the longest line of unconfirmed lenders behind which a
	// borrower still votes at once.
	MaxDepth int
	// MaxSize limits the bytes of an owner's locks and writes, if positive.
	MaxSize int
	// InPlace is for a driver that must undo an owner's work before another has its
	// locks. A lost owner keeps them until Abort, and Eager lends at Ready.
	InPlace bool
}

// Txn names an owner's transaction and gives its age.
type Txn struct {
	// Started is the time of the first attempt. Lower is older.
	Started time.Duration
	// ID is the same for all branches of one attempt, and breaks ties.
	ID string
}

func (a Txn) compare(b Txn) int {
	if a.Started != b.Started {
		return cmp.Compare(a.Started, b.Started)
	}
	return cmp.Compare(a.ID, b.ID)
}

// Write is a key's new value. A nil Value deletes the key.
type Write struct {
	Key   string
	Value []byte
}

// Errors that calls return. None of them changes the table.
var (
	ErrSameTransaction = errors.New("another branch of the same transaction uses the key")
	ErrTooLarge        = errors.New("the branch's locks and writes are over the size limit")
	ErrNotLocked       = errors.New("the branch does not hold the lock that this needs")
	ErrState           = errors.New("the branch's state does not allow this")
)

// The two causes that are worth a retry. They are here so that the errors of package locks
// and those of participantlib can match each other.
var (
	ErrConflict      = errors.New("conflict with another transaction")
	ErrLenderAborted = errors.New("a lender aborted")
)

// Kind says what happened to an owner.
type Kind uint8

// The kinds of effect.
const (
	// Granted: the owner has the lock that it was waiting for.
	Granted Kind = iota + 1
	// Contested: the owner keeps an older one waiting. The driver must call
	// Wound sooner or later.
	Contested
	// Wounded: the owner has lost its locks to an older one.
	Wounded
	// Cascaded: the owner has lost its locks because a lender cannot commit.
	Cascaded
	// Doomed: a lender of the prepared owner cannot commit.
	Doomed
	// MayVote: the owner is to store Order and Writes, then vote with After.
	MayVote
	// Released: the owner's locks have been lent or freed, whichever came first.
	Released
	// Apply: Writes must enter the committed state now, and the owner is gone.
	Apply
	// Contradicted: the owner was told to commit although a lender was told to
	// abort. The driver is broken. The writes stay guarded and are never applied.
	Contradicted
	// Challenged: the owner has voted early, and keeps an older one waiting. The
	// driver must ask for its transaction to be aborted.
	Challenged
)

func (k Kind) String() string {
	return [...]string{
		"none", "granted", "contested", "wounded", "cascaded", "doomed", "may-vote", "released", "apply", "contradicted",
		"challenged",
	}[k]
}

// Effect is something that the driver has to act on.
type Effect[ID comparable] struct {
	Kind   Kind
	Owner  ID
	Order  uint64  // MayVote: the owner's place in the order of holding locks
	After  []ID    // MayVote: its unconfirmed lenders
	Lends  bool    // MayVote: it has a use for Lend
	Writes []Write // MayVote, Apply
}
