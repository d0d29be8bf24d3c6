package postgres_test

import (
	"context"
	"log"
	"os"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

// This takes one item out of stock. "commitsrv dev" prints values for MEMBERS and
// CERT_DIR.
func Example() {
	ctx := context.Background()
	client, err := participantlib.Connect(ctx, participantlib.Config{
		Members: strings.Split(os.Getenv("MEMBERS"), ","),
		CertDir: os.Getenv("CERT_DIR"),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL")) // postgres://user:password@host/database
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()
	stock, err := postgres.Open(ctx, client, "stock", pool, postgres.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer stock.Close()

	err = client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		db, err := stock.Join(ctx, tx)
		if err != nil {
			return err
		}
		_, err = db.Exec(ctx, "UPDATE items SET on_hand = on_hand - 1 WHERE id = $1", 42)
		return err // Other stores would join tx here, and commit with this one.
	})
	if err != nil {
		log.Fatal(err)
	}
}
