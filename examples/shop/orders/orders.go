// Package orders is the shop's order service: GORM on PostgreSQL, and a client of the stock service.
package orders

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/optcommit/optcommit/examples/shop/stockpb"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/postgres"
	"github.com/optcommit/optcommit/participantlib/txgrpc"
)

// ErrDuplicate means that an order with this ID has been placed already.
var ErrDuplicate = errors.New("it was placed before")

// Order is a row of the table orders. The customer chooses the ID, so a request can be repeated safely.
type Order struct {
	ID       string `gorm:"primaryKey"`
	Item     string
	Quantity int64
}

const schema = "CREATE TABLE IF NOT EXISTS orders (id text PRIMARY KEY, item text NOT NULL, quantity bigint NOT NULL)"

// Service takes orders.
type Service struct {
	client *participantlib.Client
	stock  stockpb.StockClient
	pool   *pgxpool.Pool
	store  *postgres.Store
	sql    *sql.DB
	db     *gorm.DB
}

// Dial connects to the stock service, so that calls carry their context's transaction.
func Dial(target string, options ...grpc.DialOption) (*grpc.ClientConn, error) {
	return grpc.NewClient(target, append(options, txgrpc.DialOptions()...)...)
}

// Open makes the database the participant "orders", and creates its table. stock comes from [Dial].
func Open(ctx context.Context, client *participantlib.Client, url string, stock *grpc.ClientConn) (*Service, error) {
	pool, err := pgxpool.New(ctx, url)
	if err != nil {
		return nil, err
	}
	store, err := postgres.Open(ctx, client, "orders", pool, postgres.Options{LockTimeout: 30 * time.Second})
	if err != nil {
		pool.Close()
		return nil, err
	}
	s := &Service{client: client, stock: stockpb.NewStockClient(stock), pool: pool, store: store}
	s.sql = store.DB(postgres.DBOptions{Strict: true})
	s.db, err = gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: s.sql}),
		&gorm.Config{TranslateError: true, Logger: logger.Discard})
	if err == nil {
		_, err = pool.Exec(ctx, schema) // s.db would refuse it: there is no transaction
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close leaves the client and the connection to the stock service open.
func (s *Service) Close() error {
	defer s.pool.Close()
	return errors.Join(s.sql.Close(), s.store.Close())
}

// Place records the order and takes its items out of stock, or does neither. If the stock
// service refuses, the error has that service's status code.
func (s *Service) Place(ctx context.Context, o Order) error {
	err := s.client.Run(ctx, func(ctx context.Context, _ *participantlib.Tx) error {
		if err := s.db.WithContext(ctx).Create(&o).Error; errors.Is(err, gorm.ErrDuplicatedKey) {
			return ErrDuplicate
		} else if err != nil {
			return err
		}
		// Nothing follows this call, so the stock service may start the commit.
		request := &stockpb.TakeRequest{Item: o.Item, Quantity: o.Quantity}
		_, err := s.stock.Take(ctx, request, txgrpc.WithHint(participantlib.Last))
		return err
	})
	if unknown, ok := errors.AsType[*participantlib.UnknownError](err); ok {
		return s.client.Outcome(ctx, unknown.ID) // It may have committed, so ask.
	}
	return err
}

// List returns the orders for an item.
func (s *Service) List(ctx context.Context, item string) (orders []Order, err error) {
	err = s.db.WithContext(ctx).Where("item = ?", item).Order("id").Find(&orders).Error
	return orders, err
}
