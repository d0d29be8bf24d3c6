// Engine is a small storage engine that is a participant, lends its locks and prepares
// early. docs/writing-a-store.md explains it. It leaves out much that a real engine needs:
// checksums, compaction, keys that are not UTF-8, and a lock that keeps a second process out.
//
// Each run adds a star to a key. Start `commitsrv dev`, and pass the members and the
// participant's certificates that it prints:
//
//	go run ./examples/engine -members ADDRESSES -certs DIR -data FILE
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

func addStar(ctx context.Context, config participantlib.Config, path string) (stars string, err error) {
	client, err := participantlib.Connect(ctx, config)
	if err != nil {
		return "", err
	}
	defer client.Close()
	d, err := open(ctx, client, "engine", path, locks.Chain)
	if err != nil {
		return "", err
	}
	defer d.Close()
	err = client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) (err error) {
		if stars, err = d.Get(ctx, tx, "stars"); err != nil {
			return err
		}
		stars += "*"
		return d.Put(ctx, tx, "stars", stars)
	})
	return stars, err
}

func main() {
	members := flag.String("members", "127.0.0.1:7400", "members' addresses, with commas between")
	certDir := flag.String("certs", "", "directory of a participant's certificate")
	path := flag.String("data", "engine.log", "the store's file")
	flag.Parse()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	stars, err := addStar(ctx, participantlib.Config{Members: strings.Split(*members, ","), CertDir: *certDir}, *path)
	cancel()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(stars)
}
