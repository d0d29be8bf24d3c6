package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"slices"

	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/optcommit/optcommit/examples/shop/orders"
	"github.com/optcommit/optcommit/examples/shop/stock"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txotel"
)

// settings say where the shop's servers are.
type settings struct {
	postgresURL, mysqlDSN string
	cluster               func() participantlib.Config // called once for each service
	meters                metric.MeterProvider         // optional
}

// shop runs both services in one process. Each has its own client, database and tracer
// provider, as it would in a process of its own, and they talk only by gRPC.
type shop struct {
	settings
	orders  *orders.Service
	stock   *stock.Service
	tracer  trace.Tracer            // the order service's
	spans   *tracetest.SpanRecorder // stands for a collector
	closers []func() error          // in the order of opening
}

func openShop(ctx context.Context, set settings) (*shop, error) {
	s := &shop{settings: set, spans: tracetest.NewSpanRecorder()}
	address, err := s.startStock(ctx)
	if err == nil {
		err = s.startOrders(ctx, address)
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

// connect gives a service its client, which logs to slog and reports to OpenTelemetry.
func (s *shop) connect(ctx context.Context, service string) (*participantlib.Client, trace.TracerProvider, error) {
	traces := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(s.spans),
		sdktrace.WithResource(resource.NewSchemaless(attribute.String("service.name", service))))
	tracer, err := txotel.NewTracer(txotel.Options{TracerProvider: traces, MeterProvider: s.meters})
	if err != nil {
		return nil, nil, err
	}
	config := s.cluster()
	config.Tracer = tracer
	config.Slog = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	client, err := participantlib.Connect(ctx, config)
	if err != nil {
		return nil, nil, err
	}
	s.closers = append(s.closers, client.Close)
	return client, traces, nil
}

func tracing(traces trace.TracerProvider) []otelgrpc.Option {
	return []otelgrpc.Option{otelgrpc.WithTracerProvider(traces), otelgrpc.WithPropagators(propagation.TraceContext{})}
}

func (s *shop) startStock(ctx context.Context) (address string, err error) {
	client, traces, err := s.connect(ctx, "stock")
	if err != nil {
		return "", err
	}
	if s.stock, err = stock.Open(ctx, client, s.mysqlDSN); err != nil {
		return "", err
	}
	s.closers = append(s.closers, s.stock.Close)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	server := s.stock.NewServer(grpc.StatsHandler(otelgrpc.NewServerHandler(tracing(traces)...)))
	go func() { _ = server.Serve(listener) }()
	s.closers = append(s.closers, func() error {
		server.GracefulStop()
		return nil
	})
	return listener.Addr().String(), nil
}

func (s *shop) startOrders(ctx context.Context, stockAddress string) error {
	client, traces, err := s.connect(ctx, "orders")
	if err != nil {
		return err
	}
	s.tracer = traces.Tracer("shop")
	// This is loopback. Between machines, use TLS: a call carries the right to join its transaction.
	conn, err := orders.Dial(stockAddress, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithStatsHandler(otelgrpc.NewClientHandler(tracing(traces)...)))
	if err != nil {
		return err
	}
	s.closers = append(s.closers, conn.Close)
	if s.orders, err = orders.Open(ctx, client, s.postgresURL, conn); err != nil {
		return err
	}
	s.closers = append(s.closers, s.orders.Close)
	return nil
}

// place stands for a customer's request, which starts a trace.
func (s *shop) place(ctx context.Context, o orders.Order) (trace.TraceID, error) {
	ctx, span := s.tracer.Start(ctx, "place order")
	defer span.End()
	return span.SpanContext().TraceID(), s.orders.Place(ctx, o)
}

// close may be called twice.
func (s *shop) close() (err error) {
	for _, closeOne := range slices.Backward(s.closers) {
		err = errors.Join(err, closeOne())
	}
	s.closers = nil
	return err
}
