package txgrpc

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/optcommit/optcommit/participantlib"
)

var (
	errNoReceipt = errors.New("the response has no " + receiptKey + " trailer: does the server use txgrpc?")
	errOtherCode = errors.New("the call did not end with its handler's code, so the transaction is rolled back")
)

// DialOptions installs [UnaryClientInterceptor] and [StreamClientInterceptor].
func DialOptions() []grpc.DialOption {
	return []grpc.DialOption{
		grpc.WithChainUnaryInterceptor(UnaryClientInterceptor()),
		grpc.WithChainStreamInterceptor(StreamClientInterceptor()),
	}
}

type hintOption struct {
	grpc.EmptyCallOption
	hint participantlib.Hint
}

// WithHint sends one call with a hint. The callee acts on it only if its handler returns no
// error. Read [participantlib.Last] before you use that hint, and never make a hint one of a
// connection's default options.
func WithHint(h participantlib.Hint) grpc.CallOption { return hintOption{hint: h} }

func hintOf(options []grpc.CallOption) participantlib.Hint {
	for _, option := range slices.Backward(options) {
		if o, ok := option.(hintOption); ok {
			return o.hint
		}
	}
	return participantlib.NoHint
}

// UnaryClientInterceptor makes a call part of the transaction in its context. A call
// with none passes unchanged.
//
// A call succeeds only if the callee's work is now part of the transaction. If the callee
// returns an error, the caller gets that error as it is, with its code and details.
func UnaryClientInterceptor() grpc.UnaryClientInterceptor { return call }

func call(
	ctx context.Context, method string, request, reply any, conn *grpc.ClientConn,
	invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	tx, ok := participantlib.FromContext(ctx)
	if !ok {
		return invoke(outside(ctx), method, request, reply, conn, options...)
	}
	token, err := tx.TokenWith(hintOf(options))
	if err != nil {
		return withCode(codes.FailedPrecondition, err)
	}
	header, ok := metadata.FromOutgoingContext(ctx) // a copy
	if !ok {
		header = metadata.MD{}
	}
	header.Set(tokenKey, token)
	var trailer metadata.MD
	options = append(slices.Clip(options), grpc.Trailer(&trailer))
	ctx = context.WithValue(metadata.NewOutgoingContext(ctx, header), sendingKey{}, true)
	failure := invoke(ctx, method, request, reply, conn, options...)

	// A handler may pass on the trailers of its own calls. The callee's receipt comes after those.
	err = errNoReceipt
	if receipts := trailer.Get(receiptKey); len(receipts) > 0 {
		err = tx.AddReceipt(receipts[len(receipts)-1])
		// The reply could not be sent or read, or an interceptor changed the result. The
		// application would then be wrong about the work that the receipt covers.
		if own := trailer.Get(codeKey); len(own) == 0 || own[len(own)-1] != codeText(status.Code(failure)) {
			tx.Rollback()
			err = cmp.Or(err, errOtherCode)
		}
	}
	if failure == nil && err != nil {
		return withCode(codes.Internal, err)
	}
	return failure
}

// sendingKey marks the context of a call that has a token. Later interceptors and per-call
// credentials get that context, and may make calls of their own with it.
type sendingKey struct{}

// outside returns the context for a call in no transaction. With another call's token, its
// callee would join, and after the hint Last would commit without that call's work.
func outside(ctx context.Context) context.Context {
	if ctx.Value(sendingKey{}) == nil {
		return ctx
	}
	header, _ := metadata.FromOutgoingContext(ctx) // a copy
	header.Delete(tokenKey)
	return metadata.NewOutgoingContext(ctx, header)
}

// StreamClientInterceptor refuses, with the code Unimplemented, to open a stream whose
// context carries a transaction. Without it, the stream would work outside the transaction.
func StreamClientInterceptor() grpc.StreamClientInterceptor {
	return func(
		ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string,
		open grpc.Streamer, options ...grpc.CallOption,
	) (grpc.ClientStream, error) {
		if _, ok := participantlib.FromContext(ctx); ok {
			return nil, streamRefused(method)
		}
		return open(outside(ctx), desc, conn, method, options...)
	}
}
