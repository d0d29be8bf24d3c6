package transport

import "context"

type promptKey struct{}

// Promptly returns a context under which links ignore their [Thrifty.Spacing]. It is for
// experiments in which followers act on a message as soon as it arrives.
func Promptly(ctx context.Context) context.Context { return context.WithValue(ctx, promptKey{}, true) }
