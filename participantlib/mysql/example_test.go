package mysql_test

import (
	"context"
	"database/sql"
	"log"
	"os"
	"strings"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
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

	dsn := os.Getenv("DATABASE_DSN") // user:password@tcp(host:3306)/database
	pool, err := sql.Open("mysql", dsn)
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()
	stock, err := mysql.Open(ctx, client, "stock", pool, mysql.DSN(dsn), mysql.Options{})
	if err != nil {
		log.Fatal(err)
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
		log.Fatal(err)
	}
}
