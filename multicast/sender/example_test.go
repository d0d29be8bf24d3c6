package sender_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/multicast/sender"
	"github.com/optcommit/optcommit/optdelivery"
)

// A sender multicasts a message, and hears from the member that def-delivers it.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "echo"))
	defer os.RemoveAll(dir)
	authority := must(certs.NewAuthority())
	m := must(member.Start(ctx, member.Config{
		Name: "m1", Dir: dir, Listen: "127.0.0.1:0", Identity: must(authority.Issue(certs.RoleMember, time.Hour, "m1")),
	}, func(m *member.Member[[]byte]) member.Application[[]byte] { return echo{m} }))
	defer m.Close()
	if err := m.Ready(ctx); err != nil {
		log.Fatal(err)
	}

	replies := make(chan [][]byte, 1)
	s := must(sender.Connect(ctx, sender.Config{
		Members:  []string{m.Status().Members[0].Address},
		Identity: must(authority.Issue(certs.RoleParticipant, time.Hour)),
		Receive:  func(payloads [][]byte) { replies <- payloads },
	}))
	defer s.Close()
	seq := must(s.Send(ctx, []byte("hello")))
	fmt.Printf("message %d came back as %s\n", seq, <-replies)
	// Output: message 1 came back as [hello]
}

// echo is an application with no state.
type echo struct{ *member.Member[[]byte] }

func (e echo) DefDeliver(m optdelivery.Message[[]byte]) { e.Reply(m.Sender, m.Body) }

func (echo) Decode(payload []byte) ([]byte, error)  { return payload, nil }
func (echo) OptDeliver(optdelivery.Message[[]byte]) {}
func (echo) TakeBack() bool                         { return false }
func (echo) Admit(member.Client, []byte) error      { return nil }
func (echo) Direct(member.Client, []byte) error     { return nil }
func (echo) Lead(bool)                              {}
func (echo) Advance(time.Duration, bool)            {}
func (echo) Snapshot() io.WriterTo                  { return strings.NewReader("") }
func (echo) Restore(io.Reader) error                { return nil }

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
