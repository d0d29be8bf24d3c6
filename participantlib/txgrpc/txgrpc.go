// Package txgrpc carries a transaction across unary gRPC calls. The client's interceptor
// sends the token of the transaction in a call's context. The server's interceptor joins
// it, puts it in the handler's context, and returns the receipt in a trailer.
//
//	conn, err := grpc.NewClient(target, append(txgrpc.DialOptions(), credentials)...)
//	server := grpc.NewServer(txgrpc.ServerOptions(client, txgrpc.Options{})...)
//
// Only the service that began the transaction commits it. If a call ends without a
// receipt, that commit aborts, whatever the caller made of the error. A stream is refused
// in a transaction: its messages would show work that no receipt covers yet.
//
// Whoever holds a token can join or abort the transaction. Use the client's interceptors
// only for your own services, and put the server's behind their authentication.
package txgrpc

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/optcommit/optcommit/participantlib"
)

const (
	tokenKey   = "optcommit-token"
	receiptKey = "optcommit-receipt"
	codeKey    = "optcommit-code" // the handler's, as a number
)

// statusError is an error of the library, for both status.Code and errors.Is.
type statusError struct {
	code codes.Code
	err  error
}

func (e statusError) Error() string              { return e.err.Error() }
func (e statusError) Unwrap() error              { return e.err }
func (e statusError) GRPCStatus() *status.Status { return status.New(e.code, e.Error()) }

// withCode gives err the code that fits it, or else the one given.
func withCode(otherwise codes.Code, err error) error {
	switch {
	case errors.Is(err, participantlib.ErrAborted):
		return statusError{codes.Aborted, err}
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return statusError{status.FromContextError(err).Code(), err}
	}
	return statusError{otherwise, err}
}

func streamRefused(method string) error {
	return status.Errorf(codes.Unimplemented, "%s is a stream, which cannot be part of a transaction: "+
		"make unary calls, or open it outside the transaction with participantlib.NewContext(ctx, nil)", method)
}
