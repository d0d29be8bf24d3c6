package locks_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/optcommit/optcommit/locks"
)

// A buyer reads a seller's write before the seller's outcome is known, and the
// writes reach the store in lock order although the outcomes do not.
func Example() {
	ctx := context.Background()
	must := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	table, err := locks.New(locks.Options{}, func(id string, writes []locks.Write) {
		fmt.Printf("apply %s: %s=%s\n", id, writes[0].Key, writes[0].Value)
	})
	must(err)

	seller, err := table.Begin("seller", locks.Txn{Started: 1, ID: "t1"}, nil)
	must(err)
	must(errors.Join(seller.Lock(ctx, "stock", locks.Exclusive), seller.Write("stock", []byte("10"))))
	_, err = seller.Prepare(ctx) // a store would now sync the record and vote
	must(err)
	seller.Lend() // every vote was yes

	buyer, err := table.Begin("buyer", locks.Txn{Started: 2, ID: "t2"}, nil)
	must(err)
	must(buyer.Lock(ctx, "stock", locks.Exclusive))
	value, _, err := buyer.Read("stock")
	must(errors.Join(err, buyer.Write("stock", []byte("9"))))
	record, err := buyer.Prepare(ctx)
	must(err)
	fmt.Printf("buyer read %s and votes after %v\n", value, record.After)

	must(buyer.Commit())
	must(seller.Commit())
	// Output:
	// buyer read 10 and votes after [seller]
	// apply seller: stock=10
	// apply buyer: stock=9
}
