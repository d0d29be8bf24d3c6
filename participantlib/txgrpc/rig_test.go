package txgrpc_test

import (
	"cmp"
	"context"
	"net"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/txgrpc"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// world is a cluster and an initiator, in virtual time.
type world struct {
	*participantlib.Client
	t       *testing.T
	cluster *testcluster.Cluster
}

func inWorld(t *testing.T, test func(*testing.T, world)) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()})
		test(t, world{cluster.Connect(), t, cluster})
	})
}

type handler func(ctx context.Context, key string) error

func succeed(context.Context, string) error { return nil }

// endpoint is a server with the method Put and the health service, and a connection to it.
type endpoint struct {
	*grpc.ClientConn
	listener *bufconn.Listener
}

func (w world) serve(h handler, options ...grpc.ServerOption) endpoint {
	put := func(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
		var key wrapperspb.StringValue
		if err := decode(&key); err != nil {
			return nil, err
		}
		next := func(ctx context.Context, _ any) (any, error) { return &key, h(ctx, key.Value) }
		if intercept == nil {
			return next(ctx, &key)
		}
		return intercept(ctx, &key, &grpc.UnaryServerInfo{FullMethod: "/test.Keys/Put"}, next)
	}
	server, e := grpc.NewServer(options...), endpoint{listener: bufconn.Listen(1 << 16)}
	methods := []grpc.MethodDesc{{MethodName: "Put", Handler: put}}
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "test.Keys", Methods: methods}, nil)
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(e.listener) }()
	w.t.Cleanup(server.Stop)
	return w.dial(e, txgrpc.DialOptions()...)
}

func (w world) dial(e endpoint, options ...grpc.DialOption) endpoint {
	e.ClientConn = must(grpc.NewClient("passthrough:///test", append(options,
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return e.listener.DialContext(ctx) }),
	)...))
	w.t.Cleanup(func() { _ = e.Close() })
	return e
}

func (e endpoint) put(ctx context.Context, key string, options ...grpc.CallOption) error {
	return e.Invoke(ctx, "/test.Keys/Put", wrapperspb.String(key), new(wrapperspb.StringValue), options...)
}

// service writes each call's key, and then does as told.
type service struct {
	endpoint
	store *kv.Store
}

func (w world) service(name string, then handler, first ...grpc.ServerOption) service {
	client := w.cluster.Connect(name)
	store := must(kv.Open(w.t.Context(), client, name, filepath.Join(w.t.TempDir(), name), kv.Options{}))
	w.t.Cleanup(func() { _ = store.Close() })
	time.Sleep(time.Second) // hints take effect once the cluster has switched to the newest version
	return service{w.serve(func(ctx context.Context, key string) error {
		tx, _ := participantlib.FromContext(ctx)
		branch, err := store.Join(ctx, tx)
		if err == nil {
			err = branch.Put(ctx, key, nil)
		}
		if err != nil {
			return err
		}
		return then(ctx, key)
	}, append(first, txgrpc.ServerOptions(client, txgrpc.Options{})...)...), store}
}

// has lets the commits that are under way finish, and then looks for a key.
func (s service) has(key string) (found bool) {
	time.Sleep(time.Second)
	must(0, s.store.Scan(context.Background(), func(k string, _ []byte) error {
		found = found || k == key
		return nil
	}))
	return found
}

func (w world) begin() (context.Context, *participantlib.Tx) {
	tx := must(w.Begin(w.t.Context()))
	w.t.Cleanup(tx.Rollback)
	return participantlib.NewContext(w.t.Context(), tx), tx
}

// blankStore keeps no data, so several processes can serve it. Only Register calls Label.
type blankStore struct {
	participantlib.Store[blankWork] // nothing is written, so nothing is resolved or made durable
	label                           string
}

func (s *blankStore) Label(_ context.Context, proposed string) (string, error) {
	s.label = cmp.Or(s.label, proposed)
	return s.label, nil
}

func (*blankStore) Prepared(context.Context) ([]participantlib.Prepared, error) { return nil, nil }

func (*blankStore) Begin(_ context.Context, b *participantlib.Branch) (blankWork, error) {
	return blankWork{b}, nil
}

type blankWork struct{ *participantlib.Branch }

func (blankWork) Prepare(context.Context) (participantlib.Vote, error) {
	return participantlib.Vote{}, nil
}
func (blankWork) Commit(context.Context) error   { return nil }
func (blankWork) Rollback(context.Context) error { return nil }
