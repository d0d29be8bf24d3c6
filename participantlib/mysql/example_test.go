package mysql_test

import (
	"context"
	"database/sql"
	"log"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
)

func Example() {
	ctx := context.Background()
	client, err := participantlib.Connect(ctx, participantlib.Config{Members: []string{"127.0.0.1:7400"}, CertDir: "certs/shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	const dsn = "shop@tcp(127.0.0.1)/stock"
	pool, err := sql.Open("mysql", dsn)
	if err != nil {
		log.Panic(err)
	}
	defer pool.Close()
	stock, err := mysql.Open(ctx, client, "stock", pool, mysql.Options{DSN: dsn})
	if err != nil {
		log.Panic(err)
	}
	defer stock.Close()

	err = client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		db, err := stock.Join(ctx, tx)
		if err != nil {
			return err
		}
		_, err = db.ExecContext(ctx, "UPDATE items SET on_hand = on_hand - 1 WHERE id = ?", 42)
		return err // Other stores would join tx here, and commit with this one.
	})
	if err != nil {
		log.Panic(err)
	}
}
