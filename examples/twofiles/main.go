// Twofiles commits an order across two SQLite files, with no database server. Start
// `commitsrv dev`, and pass the members and the participant's certificates that it prints:
//
//	go run ./examples/twofiles -members ADDRESSES -certs DIR -data DIR
//
// Each run sells one of three kettles. The fourth fails, and leaves no order behind.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"path/filepath"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/sqlite"
)

const (
	ordersSchema = `CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, item TEXT NOT NULL)`
	stockSchema  = `CREATE TABLE IF NOT EXISTS stock (item TEXT PRIMARY KEY, on_hand INTEGER CHECK (on_hand >= 0));
		INSERT OR IGNORE INTO stock VALUES ('kettle', 3)`
)

func sell(ctx context.Context, members []string, certDir, dataDir string) (report string, err error) {
	client, err := participantlib.Connect(ctx, participantlib.Config{Members: members, CertDir: certDir})
	if err != nil {
		return "", err
	}
	defer client.Close() // after the stores
	ordersFile, err := sqlite.Open(ctx, client, "orders", filepath.Join(dataDir, "orders.sqlite"), sqlite.Options{})
	if err != nil {
		return "", err
	}
	defer ordersFile.Close()
	stockFile, err := sqlite.Open(ctx, client, "stock", filepath.Join(dataDir, "stock.sqlite"), sqlite.Options{})
	if err != nil {
		return "", err
	}
	defer stockFile.Close()
	orders, stock := ordersFile.DB(sqlite.DBOptions{}), stockFile.DB(sqlite.DBOptions{})
	defer orders.Close()
	defer stock.Close()

	// Outside a transaction, a statement commits by itself and may change the schema.
	_, err1 := orders.ExecContext(ctx, ordersSchema)
	_, err2 := stock.ExecContext(ctx, stockSchema)
	if err := errors.Join(err1, err2); err != nil {
		return "", err
	}

	// Here ctx carries the transaction. Both files change or neither does, whichever process dies.
	var id, left int
	err = client.Run(ctx, func(ctx context.Context, _ *participantlib.Tx) error {
		err := orders.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ('kettle') RETURNING id").Scan(&id)
		if err != nil {
			return err
		}
		const take = "UPDATE stock SET on_hand = on_hand - 1 WHERE item = 'kettle' RETURNING on_hand"
		return stock.QueryRowContext(ctx, take).Scan(&left)
	})
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("order %d is committed; kettles left: %d", id, left), nil
}

func main() {
	members := flag.String("members", "127.0.0.1:7400", "members' addresses, with commas between")
	certDir := flag.String("certs", "", "directory of a participant's certificate")
	dataDir := flag.String("data", ".", "directory for the two files")
	flag.Parse()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	report, err := sell(ctx, strings.Split(*members, ","), *certDir, *dataDir)
	cancel()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(report)
}
