package participantlib

import (
	"context"

	"github.com/optcommit/optcommit/participantlib/internal/private"
)

type contextKey struct{}

// NewContext returns a context that carries tx. Statements, HTTP requests and gRPC calls
// that are made with it are part of that transaction. [Client.Run] and the middlewares do
// this themselves, so it is needed only after [Client.Begin] or [Client.JoinWith].
//
// A nil tx takes the transaction out, for work that must stay outside it. Such work is
// not undone by an abort, is repeated by a retry, and waits for the transaction's locks.
func NewContext(ctx context.Context, tx *Tx) context.Context {
	return context.WithValue(tx.within(ctx), private.GivenKey{}, tx)
}

// FromContext returns the transaction that ctx carries. It does so even if that has
// ended: work with such a context must fail, rather than commit alone.
func FromContext(ctx context.Context) (*Tx, bool) {
	tx, _ := ctx.Value(contextKey{}).(*Tx)
	return tx, tx != nil
}

func (tx *Tx) within(ctx context.Context) context.Context {
	return context.WithValue(ctx, contextKey{}, tx)
}
