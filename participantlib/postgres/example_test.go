package postgres_test

import (
	"context"
	"log"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

func Example() {
	ctx := context.Background()
	client, err := participantlib.Connect(ctx, participantlib.Config{Members: []string{"127.0.0.1:7400"}, CertDir: "certs/shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	pool, err := pgxpool.New(ctx, "postgres://shop@127.0.0.1/orders")
	if err != nil {
		log.Panic(err)
	}
	defer pool.Close()
	orders, err := postgres.Open(ctx, client, "orders", pool, postgres.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer orders.Close()

	err = client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		db, err := orders.Join(ctx, tx)
		if err != nil {
			return err
		}
		_, err = db.Exec(ctx, "UPDATE orders SET paid = true WHERE id = $1", 42)
		return err // Other stores would join tx here, and commit with this one.
	})
	if err != nil {
		log.Panic(err)
	}
}
