package txgrpc_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txgrpc"
)

func abortedFor(err error, reason participantlib.Reason) bool {
	abort, ok := errors.AsType[*participantlib.AbortError](err)
	return ok && abort.Reason == reason
}

// answer fails with the code that a key starts with.
func answer(_ context.Context, key string) error {
	for code := codes.Canceled; code <= codes.Unauthenticated; code++ {
		if strings.HasPrefix(key, code.String()) {
			return must(status.New(code, "no").WithDetails(wrapperspb.String("why"))).Err()
		}
	}
	return nil
}

func TestEveryCodeReachesTheCallerAndOnlyAnAnswerLeavesWork(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		s := w.service("s", answer)
		for code := codes.OK; code <= codes.Unauthenticated; code++ {
			stays := !strings.Contains("Canceled Unknown DeadlineExceeded Aborted Unimplemented Internal Unavailable DataLoss",
				code.String())
			ctx, tx := w.begin()
			got := status.Convert(s.put(ctx, code.String()))
			if got.Code() != code || code != codes.OK && len(got.Details()) != 1 {
				t.Errorf("%v: the caller got %v", code, got)
			}
			if err := tx.Commit(ctx); (err == nil) != stays || s.has(code.String()) != stays {
				t.Errorf("%v: the commit gave %v", code, err)
			}
			key := code.String() + " in Run"
			err := w.Run(ctx, func(ctx context.Context, _ *participantlib.Tx) error { return s.put(ctx, key) })
			if status.Code(err) != code || s.has(key) != (code == codes.OK) {
				t.Errorf("%v: Run gave %v", code, err)
			}
		}
	})
}

func TestNestedCallsCommitOrAbortTogether(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		inner := w.service("inner", answer)
		outer := w.service("outer", func(ctx context.Context, key string) error {
			header, _ := metadata.FromIncomingContext(ctx)
			if len(header.Get("optcommit-token")) > 0 || len(header.Get("user")) != 1 {
				t.Errorf("the handler sees the metadata %v", header)
			}
			var trailer metadata.MD // A proxy passes metadata on, both ways. Ignoring a failure must not hide it.
			_ = inner.put(metadata.NewOutgoingContext(ctx, header), key, grpc.Trailer(&trailer))
			trailer.Delete("grpc-status-details-bin")
			return grpc.SetTrailer(ctx, trailer)
		})
		for key, commits := range map[string]bool{"works": true, "Internal": false} {
			ctx, tx := w.begin()
			err := outer.put(metadata.AppendToOutgoingContext(ctx, "user", "7"), key)
			if !commits && (status.Code(err) != codes.Aborted || !errors.Is(err, participantlib.ErrAborted)) {
				t.Errorf("%s: the call gave %v", key, err)
			}
			if err := tx.Commit(ctx); (err == nil) != commits || outer.has(key) != commits || inner.has(key) != commits {
				t.Errorf("%s: the commit gave %v", key, err)
			}
		}
	})
}

// With the caller's token and its hint, the second service would commit without the first one's work.
func TestTokenThatAnEarlierInterceptorCopiesIsNotPassedOn(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		audit := w.serve(func(ctx context.Context, _ string) error {
			if _, ok := participantlib.FromContext(ctx); ok {
				t.Error("a call outside the transaction has joined it")
			}
			if len(metadata.ValueFromIncomingContext(ctx, "user")) != 1 {
				t.Error("the other metadata is lost")
			}
			return nil
		}, txgrpc.ServerOptions(w.cluster.Connect(), txgrpc.Options{})...)
		s := w.service("s", func(ctx context.Context, key string) error {
			return audit.put(participantlib.NewContext(ctx, nil), key)
		}, grpc.ChainUnaryInterceptor(
			func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
				header, _ := metadata.FromIncomingContext(ctx)
				return next(metadata.NewOutgoingContext(ctx, header), request)
			}))
		ctx, tx := w.begin()
		err := s.put(metadata.AppendToOutgoingContext(ctx, "user", "7"), "k", txgrpc.WithHint(participantlib.Last))
		if err = errors.Join(err, tx.Commit(ctx)); err != nil || !s.has("k") {
			t.Errorf("got %v, and the key is there: %v", err, s.has("k"))
		}
	})
}

func TestConflictInTheServiceIsRetriedWhateverCodeItGets(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		client, calls := w.cluster.Connect(), 0
		store := must(participantlib.Register(t.Context(), client, "s", &blankStore{}))
		e := w.serve(func(ctx context.Context, _ string) error {
			tx, _ := participantlib.FromContext(ctx)
			if calls++; calls < 3 {
				return status.Error(codes.NotFound, must(store.Join(ctx, tx)).Fail(participantlib.ErrConflict).Error())
			}
			return nil
		}, txgrpc.ServerOptions(client, txgrpc.Options{})...)
		err := w.Run(t.Context(), func(ctx context.Context, _ *participantlib.Tx) error { return e.put(ctx, "k") })
		if err != nil || calls != 3 {
			t.Errorf("got %v after %d calls", err, calls)
		}
	})
}

func TestPanicAborts(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		s := w.service("s", func(context.Context, string) error { panic("broken") }, grpc.ChainUnaryInterceptor(
			func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (_ any, err error) {
				defer func() { err = status.Error(codes.NotFound, recover().(string)) }()
				return next(ctx, request)
			}))
		ctx, tx := w.begin()
		_ = s.put(ctx, "k", txgrpc.WithHint(participantlib.Last))
		if s.has("k") || !abortedFor(tx.Commit(ctx), participantlib.ReasonRequested) {
			t.Errorf("got %v", tx.Commit(ctx))
		}
	})
}

func TestCallThatEndsOtherwiseThanItsHandlerAborts(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		s := w.service("s", answer, grpc.ChainUnaryInterceptor(
			func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
				_, _ = next(ctx, request)
				switch request.(*wrapperspb.StringValue).Value {
				case "cannot be encoded":
					return wrapperspb.String("\xff"), nil
				case "refused afterwards":
					return nil, status.Error(codes.PermissionDenied, "no")
				}
				return wrapperspb.String(""), nil
			}))
		for _, key := range []string{"cannot be encoded", "refused afterwards", "NotFound, and hidden"} {
			ctx, tx := w.begin()
			if err := s.put(ctx, key); err == nil {
				t.Errorf("%s: the call succeeded", key)
			}
			if err := tx.Commit(ctx); !abortedFor(err, participantlib.ReasonRequested) || s.has(key) {
				t.Errorf("%s: the commit gave %v", key, err)
			}
		}
	})
}

func TestCallsWithoutAReceiptOrAToken(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		plain := w.serve(succeed)
		ctx, tx := w.begin()
		if err := plain.put(participantlib.NewContext(ctx, nil), "k"); err != nil {
			t.Errorf("outside the transaction: %v", err)
		}
		if err := plain.put(ctx, "k"); status.Code(err) != codes.Internal || !strings.Contains(err.Error(), "txgrpc") {
			t.Errorf("a server without the interceptor gave %v", err)
		}
		if err := tx.Commit(ctx); !abortedFor(err, participantlib.ReasonReceiptMissing) {
			t.Errorf("the commit gave %v", err)
		}
		if err := plain.put(ctx, "k"); status.Code(err) != codes.Aborted {
			t.Errorf("a call after the abort gave %v", err)
		}

		e := w.serve(func(ctx context.Context, _ string) error {
			if _, ok := participantlib.FromContext(ctx); ok {
				t.Error("the handler has a transaction")
			}
			return nil
		}, txgrpc.ServerOptions(w.Client, txgrpc.Options{})...)
		for want, header := range map[string][]string{
			"<nil>":     nil,
			"malformed": {"optcommit-token", "oc1.!!"},
			"2 values":  {"optcommit-token", "a", "optcommit-token", "b"},
		} {
			err := e.put(metadata.AppendToOutgoingContext(t.Context(), header...), "k")
			if header == nil && err != nil ||
				header != nil && (status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), want)) {
				t.Errorf("got %v, want %s", err, want)
			}
		}
	})
}

func TestStreamIsRefusedByName(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		guarded := w.serve(succeed, txgrpc.ServerOptions(w.Client, txgrpc.Options{})...)
		watch := func(ctx context.Context, e endpoint) error {
			stream, err := grpc_health_v1.NewHealthClient(e).Watch(ctx, new(grpc_health_v1.HealthCheckRequest))
			if err == nil {
				_, err = stream.Recv()
			}
			return err
		}
		ctx, tx := w.begin()
		for side, err := range map[string]error{
			"client": watch(ctx, w.serve(succeed)),
			"server": watch(metadata.AppendToOutgoingContext(ctx, "optcommit-token", must(tx.Token())), w.dial(guarded)),
		} {
			if status.Code(err) != codes.Unimplemented || !strings.Contains(err.Error(), "Health/Watch is a stream") {
				t.Errorf("the %s gave %v", side, err)
			}
		}
		if err := watch(participantlib.NewContext(ctx, nil), guarded); err != nil {
			t.Errorf("outside the transaction: %v", err)
		}
	})
}

func TestSecondBranchIsRefusedUnlessTheCallIsIndependent(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		shared := &blankStore{}
		replica := func() endpoint {
			client := w.cluster.Connect()
			store := must(participantlib.Register(t.Context(), client, "s", shared))
			return w.serve(func(ctx context.Context, _ string) error {
				tx, _ := participantlib.FromContext(ctx)
				_, _ = store.Join(ctx, tx) // ignoring the refusal must not hide it
				return nil
			}, txgrpc.ServerOptions(client, txgrpc.Options{Independent: func(_ context.Context, method string, r any) bool {
				return method == "/test.Keys/Put" && r.(*wrapperspb.StringValue).Value == "apart"
			}})...)
		}
		a, b := replica(), replica()
		ctx, tx := w.begin()
		if err := errors.Join(a.put(ctx, "k"), a.put(ctx, "k"), b.put(ctx, "apart"), tx.Commit(ctx)); err != nil {
			t.Errorf("an independent call: %v", err)
		}
		ctx, tx = w.begin()
		if err := errors.Join(a.put(ctx, "k"), b.put(ctx, "k")); status.Code(err) != codes.Internal {
			t.Errorf("the second call gave %v", err)
		}
		if err := tx.Commit(ctx); !errors.Is(err, participantlib.ErrBranchElsewhere) {
			t.Errorf("the commit gave %v", err)
		}
	})
}

func TestHintHoldsForOneCallAndOnlyIfThatSucceeds(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		var hangUp context.CancelFunc
		s := w.service("s", func(ctx context.Context, key string) error {
			if key == "half" {
				hangUp()
				<-ctx.Done()
			}
			return answer(ctx, key)
		})
		for key, byItself := range map[string]bool{"works": true, "NotFound": false, "Internal": false, "half": false} {
			ctx, tx := w.begin()
			ctx, hangUp = context.WithCancel(ctx)
			_ = s.put(ctx, key, txgrpc.WithHint(participantlib.Last))
			if s.has(key) != byItself {
				t.Errorf("%s: want a commit by the callee to be %v", key, byItself)
			}
			hangUp()
			tx.Rollback()
		}

		other := w.service("other", succeed)
		ctx, tx := w.begin()
		err := s.put(ctx, "a", txgrpc.WithHint(participantlib.DoneHere))
		if err = errors.Join(err, other.put(ctx, "b"), other.put(ctx, "c")); err != nil {
			t.Errorf("later calls had the hint too: %v", err)
		}
		_ = s.put(ctx, "d")
		if err := tx.Commit(ctx); !errors.Is(err, participantlib.ErrAfterHint) || s.has("a") {
			t.Errorf("work after DoneHere gave %v", err)
		}
	})
}

func TestTryThatGRPCRepeatsDoesNotCommitWithTheNext(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		tries := 0
		s := w.service("s", func(context.Context, string) error {
			if tries++; tries == 1 {
				return status.Error(codes.ResourceExhausted, "later")
			}
			return nil
		})
		retrying := w.dial(s.endpoint, append(txgrpc.DialOptions(), grpc.WithDefaultServiceConfig(`{"methodConfig": [{
			"name": [{}], "retryPolicy": {"maxAttempts": 2, "initialBackoff": "0.1s", "maxBackoff": "1s",
			"backoffMultiplier": 1, "retryableStatusCodes": ["RESOURCE_EXHAUSTED"]}}]}`))...)
		ctx, tx := w.begin()
		if err := retrying.put(ctx, "k"); err == nil || !errors.Is(tx.Commit(ctx), participantlib.ErrAborted) || s.has("k") {
			t.Errorf("both tries wrote one key, and the call gave %v", err)
		}
	})
}

// The caller is still there, and would take OK for all of the work.
func TestHandlerThatAnEarlierTimeoutStopsCommitsNothing(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		s := w.service("s", func(ctx context.Context, _ string) error {
			<-ctx.Done()
			return nil
		}, grpc.ChainUnaryInterceptor(
			func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
				ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
				defer cancel()
				return next(ctx, request)
			}))
		ctx, tx := w.begin()
		if err := s.put(ctx, "half"); status.Code(err) != codes.DeadlineExceeded {
			t.Errorf("the call gave %v", err)
		}
		if err := tx.Commit(ctx); !abortedFor(err, participantlib.ReasonReceiptMissing) || s.has("half") {
			t.Errorf("the commit gave %v", err)
		}
	})
}

// With the token and its hint, the service that gives out credentials would commit the debit alone.
func TestCallThatALaterInterceptorMakesOutsideHasNoToken(t *testing.T) {
	inWorld(t, func(t *testing.T, w world) {
		login := w.serve(func(ctx context.Context, _ string) error {
			if len(metadata.ValueFromIncomingContext(ctx, "user")) != 1 {
				t.Error("the other metadata is lost")
			}
			return nil
		}, txgrpc.ServerOptions(w.cluster.Connect(), txgrpc.Options{})...)
		from, to := w.service("from", succeed), w.service("to", succeed)
		loggedIn := w.dial(to.endpoint, append(txgrpc.DialOptions(), grpc.WithChainUnaryInterceptor(func(
			ctx context.Context, method string, request, reply any, conn *grpc.ClientConn,
			invoke grpc.UnaryInvoker, options ...grpc.CallOption,
		) error {
			if err := login.put(participantlib.NewContext(ctx, nil), "login"); err != nil {
				return err
			}
			time.Sleep(100 * time.Millisecond) // for a commit that it may have started
			return invoke(ctx, method, request, reply, conn, options...)
		}))...)
		ctx, tx := w.begin()
		ctx = metadata.AppendToOutgoingContext(ctx, "user", "7")
		err := errors.Join(from.put(ctx, "debit"), loggedIn.put(ctx, "credit", txgrpc.WithHint(participantlib.Last)))
		if err = errors.Join(err, tx.Commit(ctx)); err != nil || !from.has("debit") || !to.has("credit") {
			t.Errorf("got %v, with debit %v and credit %v", err, from.has("debit"), to.has("credit"))
		}
	})
}
