package optdelivery_test

import (
	"fmt"

	"github.com/optcommit/optcommit/optdelivery"
)

type printer struct{}

func (printer) OptDeliver(m optdelivery.Message[string]) { fmt.Println("start on", m.Body) }
func (printer) DefDeliver(m optdelivery.Message[string]) { fmt.Println("confirm", m.Body) }

func (printer) TakeBack() bool {
	fmt.Println("undo what is not confirmed")
	return true
}

// Two messages arrive in one order, and the group agrees on the other.
func Example() {
	deposit := optdelivery.Message[string]{Sender: 1, Seq: 1, Body: "deposit"}
	interest := optdelivery.Message[string]{Sender: 2, Seq: 1, Body: "interest"}

	tracker := optdelivery.New(printer{})
	tracker.Receive(deposit)
	tracker.Receive(interest)
	tracker.Receive(deposit) // a duplicate

	tracker.Commit(interest)
	tracker.Commit(deposit)
	// Output:
	// start on deposit
	// start on interest
	// confirm interest
	// undo what is not confirmed
	// start on deposit
	// confirm deposit
}
