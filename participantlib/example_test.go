package participantlib_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// The last kettle is sold once. The second order is refused because of what it
// read, so Run confirms that read before it returns the error.
func ExampleClient_Run() {
	ctx := context.Background()
	cluster := startLocal(ctx)
	defer cluster.stop()
	client := cluster.connect(ctx)
	defer client.Close()
	orders, stock := cluster.open(ctx, client, "orders"), cluster.open(ctx, client, "stock")
	defer orders.Close()
	defer stock.Close()

	errSoldOut := errors.New("sold out")
	for _, order := range []string{"order-1", "order-2"} {
		err := client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			o, err1 := orders.Join(ctx, tx)
			s, err2 := stock.Join(ctx, tx)
			if err := errors.Join(err1, err2); err != nil {
				return err
			}
			if _, err := s.GetForUpdate(ctx, "sold/kettle"); err == nil {
				return errSoldOut
			} else if !errors.Is(err, kv.ErrNotFound) {
				return err
			}
			return errors.Join(s.Put(ctx, "sold/kettle", []byte(order)), o.Put(ctx, order, []byte("kettle")))
		})
		if unknown, ok := errors.AsType[*participantlib.UnknownError](err); ok {
			err = client.Outcome(ctx, unknown.ID) // never simply try again: it may have committed
		}
		fmt.Println(order, err)
	}
	// Output:
	// order-1 <nil>
	// order-2 sold out
}

// A transaction spans two processes. The token and the receipt are text, for
// any transport to carry.
func ExampleTx_Token() {
	ctx := context.Background()
	cluster := startLocal(ctx)
	defer cluster.stop()
	caller, callee := cluster.connect(ctx), cluster.connect(ctx)
	defer caller.Close()
	defer callee.Close()
	stock := cluster.open(ctx, callee, "stock")
	defer stock.Close()

	reserve := func(token string) (receipt string, err error) { // in the callee
		guest, err := callee.JoinWith(ctx, token, participantlib.JoinOptions{})
		if err != nil {
			return "", err
		}
		s, err := stock.Join(ctx, guest)
		if err == nil {
			err = s.Put(ctx, "kettle", []byte("reserved"))
		}
		if err != nil {
			guest.Rollback() // the receipt then tells the caller
		}
		return guest.Receipt(), nil
	}

	var id participantlib.ID
	err := caller.Run(ctx, func(_ context.Context, tx *participantlib.Tx) error {
		id = tx.ID()
		token, err := tx.Token()
		if err != nil {
			return err
		}
		receipt, err := reserve(token)
		if err != nil {
			return err
		}
		return tx.AddReceipt(receipt)
	})
	// Run has waited for the decision, but not for another process's store.
	if err := errors.Join(err, caller.WaitApplied(ctx, id)); err != nil {
		log.Fatal(err)
	}
	_ = stock.Scan(ctx, func(key string, value []byte) error {
		fmt.Printf("%s is %s\n", key, value)
		return nil
	})
	// Output: kettle is reserved
}

// local is a cluster of one, in place of the real one.
type local struct {
	dir       string
	authority *certs.Authority
	server    *commitserver.Server
}

func startLocal(ctx context.Context) *local {
	c := &local{dir: must(os.MkdirTemp("", "example")), authority: must(certs.NewAuthority())}
	c.server = must(commitserver.Start(ctx, commitserver.Config{
		Name:     "m1",
		Dir:      filepath.Join(c.dir, "m1"),
		Listen:   "127.0.0.1:0",
		Identity: must(c.authority.Issue(certs.RoleMember, time.Hour, "m1")),
	}))
	if err := c.server.Ready(ctx); err != nil {
		log.Fatal(err)
	}
	return c
}

func (c *local) connect(ctx context.Context) *participantlib.Client {
	return must(participantlib.Connect(ctx, participantlib.Config{
		Members:  []string{c.server.Status().Members[0].Address},
		Identity: must(c.authority.Issue(certs.RoleParticipant, time.Hour, "orders", "stock")),
	}))
}

func (c *local) open(ctx context.Context, client *participantlib.Client, name string) *kv.Store {
	return must(kv.Open(ctx, client, name, filepath.Join(c.dir, name+".db"), kv.Options{}))
}

func (c *local) stop() { _, _ = c.server.Close(), os.RemoveAll(c.dir) }

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
