package participantlib

import (
	"errors"
	"fmt"

	"github.com/optcommit/optcommit/internal/core/locktable"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/multicast/sender"
)

// Sentinel errors, for errors.Is.
var (
	// ErrAborted matches every [AbortError].
	ErrAborted = errors.New("transaction aborted")
	// ErrUnknown matches every [UnknownError].
	ErrUnknown = errors.New("transaction outcome unknown")
	// ErrForgotten means that the cluster no longer knows the outcome. The
	// transaction may have committed.
	ErrForgotten = errors.New("transaction outcome forgotten")
	// ErrClosed means that the client, the participant or the transaction handle
	// can take no more work.
	ErrClosed = errors.New("closed")

	// ErrOtherCluster means that a store or a token belongs to another cluster.
	ErrOtherCluster = errors.New("belongs to another cluster")
	// ErrNameTaken means that a participant's name belongs to another store, or
	// that the client has registered it already.
	ErrNameTaken = errors.New("the name is taken")
	// ErrRetired means that an operator has retired the store.
	ErrRetired = errors.New("the store was retired")
	// ErrRestored means that the cluster has lost part of its log, as when it is started
	// from old copies of its directories. It may have forgotten commits, so nothing is
	// resolved until the true directories are back, or an operator has recovered it.
	ErrRestored = sender.ErrRestored
	// ErrBranchElsewhere is the cause of an abort when calls of one transaction
	// reached two processes of one participant. See [Client.JoinWith].
	ErrBranchElsewhere = errors.New("the transaction has a branch in another process")

	// ErrConflict is wrapped by a store when a branch lost to another transaction.
	ErrConflict = locktable.ErrConflict
	// ErrLenderAborted is wrapped by a store when a write that a branch had
	// borrowed was taken back.
	ErrLenderAborted = locktable.ErrLenderAborted
)

// Reason says why a transaction aborted. Later versions may add more.
type Reason uint8

// The reasons. Those marked * are worth a retry.
const (
	ReasonConflict       = Reason(txn.Conflict)       // * with another transaction
	ReasonLenderAborted  = Reason(txn.LenderAborted)  // * a borrowed write was taken back
	ReasonRefused        = Reason(txn.Refused)        // a store voted no
	ReasonRequested      = Reason(txn.Requested)      // by Rollback or a cancelled context
	ReasonDeadline       = Reason(txn.Deadline)       // * it passed, or the first reason is no longer kept
	ReasonVoteMissing    = Reason(txn.VoteMissing)    // * a vote came too late
	ReasonProcessGone    = Reason(txn.ProcessGone)    // * the process of a branch or of the initiator stopped
	ReasonListsDiffer    = Reason(txn.ListsDiffer)    // it was committed twice, with different branches
	ReasonReceiptMissing = Reason(txn.ReceiptMissing) // a token went out and no receipt came back
	ReasonWrongStore     = Reason(txn.WrongStore)     // a store was retired, or its name is another's
	ReasonOverloaded     = Reason(txn.Overloaded)     // * the cluster has its limit of transactions in flight
	ReasonDeclined       = Reason(txn.Declined)       // by Decline, with its reads confirmed
	ReasonOperator       = Reason(txn.Operator)       // by an operator
	ReasonStoreBehind    = Reason(txn.StoreBehind)    // a store has its limit of commits that it has not reported durable
)

// String returns a label such as "lender_aborted".
func (r Reason) String() string { return txn.ReasonName(txn.Reason(r)) }

func reasonFor(cause error) Reason {
	switch {
	case errors.Is(cause, ErrLenderAborted):
		return ReasonLenderAborted
	case errors.Is(cause, ErrConflict):
		return ReasonConflict
	}
	return ReasonRefused
}

// AbortError is a definitive abort: none of the transaction's writes will stay.
//
// From a guest's handle it speaks for that handle's work alone: if the request was
// a repeat whose receipt is never added, the transaction can commit without it.
type AbortError struct {
	ID     ID
	Reason Reason
	Cause  error // if it arose in this process
}

func (e *AbortError) Error() string {
	text := fmt.Sprintf("transaction %s aborted (%s)", e.ID, e.Reason)
	if e.Cause != nil {
		text += ": " + e.Cause.Error()
	}
	return text
}

// Is matches ErrAborted.
func (e *AbortError) Is(target error) bool { return target == ErrAborted }

func (e *AbortError) Unwrap() error { return e.Cause }

// Retryable reports whether the same work may well commit as a new transaction.
func (e *AbortError) Retryable() bool {
	switch e.Reason {
	case ReasonConflict, ReasonLenderAborted, ReasonDeadline, ReasonVoteMissing, ReasonProcessGone, ReasonOverloaded:
		return true
	default:
		return false
	}
}

// UnknownError means that the outcome was not learnt in time. The transaction
// may yet commit; [Client.Outcome] tells.
type UnknownError struct {
	ID    ID
	Cause error
}

func (e *UnknownError) Error() string {
	return fmt.Sprintf("the outcome of transaction %s is unknown: %v", e.ID, e.Cause)
}

// Is matches ErrUnknown.
func (e *UnknownError) Is(target error) bool { return target == ErrUnknown }

func (e *UnknownError) Unwrap() error { return e.Cause }
