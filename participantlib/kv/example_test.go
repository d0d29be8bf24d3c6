package kv_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// Two guests want the same seat. Each is told only after the commit, when what
// the transaction read can no longer be taken back.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "kv-example"))
	defer func() { _ = os.RemoveAll(dir) }()
	client, stop := connect(ctx, dir)
	defer stop()

	seats := must(kv.Open(ctx, client, "seats", filepath.Join(dir, "seats.db"), kv.Options{}))
	defer func() { _ = seats.Close() }()

	for _, guest := range []string{"guest-1", "guest-2"} {
		var holder []byte
		err := client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			b, err := seats.Join(ctx, tx)
			if err != nil {
				return err
			}
			if holder, err = b.GetForUpdate(ctx, "12A"); !errors.Is(err, kv.ErrNotFound) {
				return err
			}
			holder = []byte(guest)
			return b.Put(ctx, "12A", holder)
		})
		fmt.Printf("%s is told that 12A belongs to %s\n", guest, must(holder, err))
	}
	// Output:
	// guest-1 is told that 12A belongs to guest-1
	// guest-2 is told that 12A belongs to guest-1
}

// A flight has two seats. The range lock keeps anybody from adding a booking between the
// count and the commit.
func ExampleBranch_Range() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "kv-example"))
	defer func() { _ = os.RemoveAll(dir) }()
	client, stop := connect(ctx, dir)
	defer stop()

	seats := must(kv.Open(ctx, client, "seats", filepath.Join(dir, "seats.db"), kv.Options{}))
	defer func() { _ = seats.Close() }()

	for _, guest := range []string{"guest-1", "guest-2", "guest-3"} {
		var booked bool
		err := client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			b, err := seats.Join(ctx, tx)
			if err != nil {
				return err
			}
			bookings, err := b.Range(ctx, kv.Prefix("flight-7/"))
			if booked = len(bookings) < 2; err != nil || !booked {
				return err
			}
			return b.Put(ctx, "flight-7/"+guest, nil)
		})
		fmt.Println(guest, must(booked, err))
	}
	// Output:
	// guest-1 true
	// guest-2 true
	// guest-3 false
}

// connect starts a cluster of one, in place of the real one, and connects to it.
func connect(ctx context.Context, dir string) (client *participantlib.Client, stop func()) {
	authority := must(certs.NewAuthority())
	conn := must(net.ListenPacket("udp", "127.0.0.1:0"))
	server := must(commitserver.Start(ctx, commitserver.Config{
		Name: "m1", Dir: filepath.Join(dir, "m1"), PacketConn: conn,
		Identity: must(authority.Issue(certs.RoleMember, time.Hour, "m1")),
	}))
	client = must(participantlib.Connect(ctx, participantlib.Config{
		Members:  []string{conn.LocalAddr().String()},
		Identity: must(authority.Issue(certs.RoleParticipant, time.Hour, "seats")),
	}))
	return client, func() { _, _ = client.Close(), server.Close() }
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
