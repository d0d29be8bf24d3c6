// Package stock is the shop's stock service: sqlx on MariaDB, behind gRPC.
package stock

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/jmoiron/sqlx"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/optcommit/optcommit/examples/shop/stockpb"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
	"github.com/optcommit/optcommit/participantlib/txgrpc"
)

// Service keeps count of the items.
type Service struct {
	stockpb.UnimplementedStockServer
	client *participantlib.Client
	pool   *sql.DB
	store  *mysql.Store
	items  repository
}

// Open makes the database the participant "stock", and creates its table.
func Open(ctx context.Context, client *participantlib.Client, dsn string) (*Service, error) {
	pool, err := sql.Open("mysql", dsn)
	if err != nil {
		return nil, err
	}
	// All orders take their locks in one sequence, so they can queue for an item without deadlocks.
	store, err := mysql.Open(ctx, client, "stock", pool, mysql.DSN(dsn), mysql.Options{LockTimeout: 30 * time.Second})
	if err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	db := sqlx.NewDb(store.DB(mysql.DBOptions{Strict: true}), "mysql")
	s := &Service{client: client, pool: pool, store: store, items: repository{db}}
	if _, err := pool.ExecContext(ctx, schema); err != nil { // db would refuse it: there is no transaction
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close is for after the server has stopped.
func (s *Service) Close() error {
	return errors.Join(s.items.db.Close(), s.store.Close(), s.pool.Close())
}

// NewServer returns a server whose calls join their callers' transactions.
func (s *Service) NewServer(options ...grpc.ServerOption) *grpc.Server {
	server := grpc.NewServer(append(options, txgrpc.ServerOptions(s.client, txgrpc.Options{})...)...)
	stockpb.RegisterStockServer(server, s)
	return server
}

// Take implements the method of stock.proto.
func (s *Service) Take(ctx context.Context, r *stockpb.TakeRequest) (*stockpb.TakeReply, error) {
	if r.Quantity <= 0 {
		return nil, status.Error(codes.InvalidArgument, "the quantity must be positive")
	}
	switch left, err := s.items.take(ctx, r.Item, r.Quantity); {
	case errors.Is(err, sql.ErrNoRows):
		return nil, status.Errorf(codes.NotFound, "there is no item %q", r.Item)
	case errors.Is(err, errTooFew):
		return nil, status.Errorf(codes.FailedPrecondition, "only %d left", left)
	case err != nil:
		return nil, err
	default:
		return &stockpb.TakeReply{Left: left}, nil
	}
}

// Add puts a delivery in stock.
func (s *Service) Add(ctx context.Context, item string, quantity int64) error {
	return s.client.Run(ctx, func(ctx context.Context, _ *participantlib.Tx) error {
		return s.items.add(ctx, item, quantity)
	})
}

// Count reads under a lock, so it sees every order that has committed.
func (s *Service) Count(ctx context.Context, item string) (onHand int64, err error) {
	err = s.client.Run(ctx, func(ctx context.Context, _ *participantlib.Tx) error {
		onHand, err = s.items.count(ctx, item)
		return err
	})
	return onHand, err
}
