// Package txhttp carries a transaction across net/http calls. [NewTransport] sends
// the token of the transaction in a request's context, and [Handler] joins it
// and returns the receipt. A handler that calls further services with its
// request's context takes them into the transaction too.
//
// Only the service that began the transaction commits it. If a call ends without
// a receipt, that commit aborts, whatever the caller made of the error. The
// receipt must cover all of a handler's work, so a response within a transaction
// is sent only when the handler has returned, and cannot be streamed.
//
// [WithHint] tells a service that no more work will follow, so that locks are held for
// less time.
//
// Whoever holds a token can join or abort the transaction. Use the transport only
// for your own services, and put the middleware behind their authentication.
package txhttp

import (
	"context"

	"github.com/optcommit/optcommit/participantlib"
)

const (
	tokenHeader   = "Optcommit-Token"
	receiptHeader = "Optcommit-Receipt"
	// passedOnHeader marks a request from a peer, which is not passed on again.
	passedOnHeader = "Optcommit-Passed-On"
	// leftOutHeader marks a request from within Run that [Transport] sent without a token.
	leftOutHeader = "Optcommit-Left-Out"
	// hintHeader ties a request to the hint in its context. It is not sent.
	hintHeader = "Optcommit-Hint"
)

// NewContext is [participantlib.NewContext].
func NewContext(ctx context.Context, tx *participantlib.Tx) context.Context {
	return participantlib.NewContext(ctx, tx)
}

// FromContext is [participantlib.FromContext].
func FromContext(ctx context.Context) (*participantlib.Tx, bool) {
	return participantlib.FromContext(ctx)
}
