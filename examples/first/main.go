// First writes to two stores in one transaction. Start `commitsrv dev`, and pass
// the members and the participant's certificates that it prints:
//
//	go run ./examples/first -members ADDRESSES -certs DIR -data DIR
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func order(ctx context.Context, members []string, certDir, dataDir string) error {
	client, err := participantlib.Connect(ctx, participantlib.Config{Members: members, CertDir: certDir})
	if err != nil {
		return err
	}
	defer client.Close()
	orders, err1 := kv.Open(ctx, client, "orders", dataDir+"/orders.db", kv.Options{})
	stock, err2 := kv.Open(ctx, client, "stock", dataDir+"/stock.db", kv.Options{})
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	defer orders.Close()
	defer stock.Close()

	// Both writes happen or neither does, whichever process dies.
	return client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		o, err1 := orders.Join(ctx, tx)
		s, err2 := stock.Join(ctx, tx)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		return errors.Join(o.Put(ctx, "order-1", []byte("a kettle")), s.Delete(ctx, "kettle"))
	})
}

func main() {
	members := flag.String("members", "127.0.0.1:7400", "members' addresses, with commas between")
	certDir := flag.String("certs", "", "directory of a participant's certificate")
	dataDir := flag.String("data", ".", "directory for the two stores")
	flag.Parse()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	err := order(ctx, strings.Split(*members, ","), *certDir, *dataDir)
	cancel()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("committed")
}
