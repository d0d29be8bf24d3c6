// Package txhttp carries a transaction across net/http calls. [Transport] sends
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
)

type contextKey struct{}

// NewContext returns a context whose requests, through [Transport], are part of tx.
func NewContext(ctx context.Context, tx *participantlib.Tx) context.Context {
	return context.WithValue(ctx, contextKey{}, tx)
}

// FromContext returns the transaction that [Handler] joined, if the request
// carried one, or that was given to [NewContext].
func FromContext(ctx context.Context) (*participantlib.Tx, bool) {
	tx, ok := ctx.Value(contextKey{}).(*participantlib.Tx)
	return tx, ok
}
