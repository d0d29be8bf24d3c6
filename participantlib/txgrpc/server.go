package txgrpc

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/optcommit/optcommit/participantlib"
)

// Options adjust a server. The zero value is safe.
type Options struct {
	// Independent, if set, picks the calls that use other data than the rest of their
	// transaction does at this service. They run in whichever process they reach.
	Independent func(ctx context.Context, fullMethod string, request any) bool
}

// ServerOptions installs [UnaryServerInterceptor] and [StreamServerInterceptor]. Interceptors
// run in the order of their options, so put authentication before these.
func ServerOptions(client *participantlib.Client, o Options) []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ChainUnaryInterceptor(UnaryServerInterceptor(client, o)),
		grpc.ChainStreamInterceptor(StreamServerInterceptor()),
	}
}

// UnaryServerInterceptor joins the transaction of each call that carries a token, and puts
// it in the handler's context. Other calls pass unchanged. Goroutines that work in the
// transaction must have ended when the handler returns.
//
// After the codes InvalidArgument, NotFound, AlreadyExists, PermissionDenied,
// ResourceExhausted, FailedPrecondition, OutOfRange and Unauthenticated, the handler's work
// stays, and the initiator decides. Any other error, or a panic, aborts the transaction.
// So does a call that ends with another code than the handler's, as when the reply is too large,
// and a handler that returns no error after the call's context has ended.
// Only if there is no error does it act on the caller's hint (see [WithHint]), and then the
// transaction may commit before the response is sent.
//
// A call sees what earlier ones of its transaction wrote. If the transaction's branch is in
// another process of this service, the call gets the code Internal, and the transaction aborts
// with [participantlib.ErrBranchElsewhere]. A bad token gets InvalidArgument, and a
// transaction that has already aborted gets Aborted.
func UnaryServerInterceptor(client *participantlib.Client, o Options) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, request any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		tokens := metadata.ValueFromIncomingContext(ctx, tokenKey)
		if len(tokens) == 0 {
			return next(ctx, request)
		} else if len(tokens) > 1 {
			return nil, status.Errorf(codes.InvalidArgument, "the call has %d values of %s", len(tokens), tokenKey)
		}
		join := participantlib.JoinOptions{Independent: o.Independent != nil && o.Independent(ctx, info.FullMethod, request)}
		tx, err := client.JoinWith(ctx, tokens[0], join)
		if errors.Is(err, participantlib.ErrClosed) {
			return nil, withCode(codes.Unavailable, err)
		} else if err != nil {
			return nil, withCode(codes.InvalidArgument, err)
		}
		return serve(ctx, tx, request, next)
	}
}

// serve runs next as a guest's work, and sets the receipt, also after a panic.
func serve(ctx context.Context, tx *participantlib.Tx, request any, next grpc.UnaryHandler) (reply any, err error) {
	code := codes.Internal // until next has returned
	defer func() {
		receipt := tx.Receipt
		if !leavesWork(code) {
			tx.Rollback()
		} else if err == nil && ctx.Err() != nil {
			// next may have stopped half way. Without a receipt its work cannot commit.
			// A rollback would also stop another try of the call.
			_ = tx.Receipt()
			err = fmt.Errorf("the call ended before its handler returned: %w", ctx.Err())
			reply, err = nil, withCode(codes.Canceled, err)
			return
		} else if err == nil {
			receipt = tx.SuccessReceipt
		}
		// A caller that has no receipt aborts.
		_ = grpc.SetTrailer(ctx, metadata.Pairs(receiptKey, receipt(), codeKey, codeText(code)))
	}()
	if err := tx.Err(); err != nil {
		return nil, withCode(codes.Aborted, err)
	}
	reply, err = next(within(ctx, tx), request)
	if split := tx.Err(); errors.Is(split, participantlib.ErrBranchElsewhere) {
		reply, err = nil, statusError{codes.Internal, split} // whatever next made of it
	}
	code = status.Code(err)
	return reply, err
}

func codeText(code codes.Code) string { return strconv.Itoa(int(code)) }

// leavesWork reports whether a code is a considered answer, and no breakdown.
func leavesWork(code codes.Code) bool {
	switch code {
	case codes.OK, codes.InvalidArgument, codes.NotFound, codes.AlreadyExists, codes.PermissionDenied,
		codes.ResourceExhausted, codes.FailedPrecondition, codes.OutOfRange, codes.Unauthenticated:
		return true
	default:
		return false
	}
}

// within returns the handler's context. It has no token: if that were passed on with the
// other metadata, a second service would join, and its work would be missing from this receipt.
func within(ctx context.Context, tx *participantlib.Tx) context.Context {
	header, _ := metadata.FromIncomingContext(ctx) // a copy
	header.Delete(tokenKey)
	if outgoing, ok := metadata.FromOutgoingContext(ctx); ok { // an earlier interceptor may have copied it there
		outgoing.Delete(tokenKey)
		ctx = metadata.NewOutgoingContext(ctx, outgoing)
	}
	return participantlib.NewContext(metadata.NewIncomingContext(ctx, header), tx)
}

// StreamServerInterceptor refuses a stream that carries a token, with the code Unimplemented.
func StreamServerInterceptor() grpc.StreamServerInterceptor {
	return func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, next grpc.StreamHandler) error {
		if len(metadata.ValueFromIncomingContext(stream.Context(), tokenKey)) > 0 {
			return streamRefused(info.FullMethod)
		}
		return next(service, stream)
	}
}
