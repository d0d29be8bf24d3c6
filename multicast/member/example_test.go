package member_test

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

// story is a replicated text, to which each message adds a word.
type story struct{ text string }

func (s *story) Decode(payload []byte) (string, error) { return string(payload), nil }

func (s *story) OptDeliver(m optdelivery.Message[string]) { fmt.Println("probably next:", m.Body) }

func (s *story) DefDeliver(m optdelivery.Message[string]) {
	s.text += " " + m.Body
	fmt.Println("agreed:" + s.text)
}

func (s *story) Snapshot() io.WriterTo { return strings.NewReader(s.text) }

func (s *story) Restore(r io.Reader) error {
	text, err := io.ReadAll(r)
	s.text = string(text)
	return err
}

func (s *story) TakeBack() bool                     { return true }
func (s *story) Admit(member.Client, string) error  { return nil }
func (s *story) Direct(member.Client, []byte) error { return nil }
func (s *story) Lead(bool)                          {}
func (s *story) Advance(time.Duration, bool)        {}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// A group of one. For more, give each member the same Config.Peers.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "story"))
	defer os.RemoveAll(dir)
	authority := must(certs.NewAuthority())

	m := must(member.Start(ctx, member.Config{
		Name: "m1", Dir: dir, Listen: "127.0.0.1:0", Identity: must(authority.Issue(certs.RoleMember, time.Hour, "m1")),
	}, func(*member.Member[string]) member.Application[string] { return new(story) }))
	defer m.Close()
	if err := m.Ready(ctx); err != nil {
		log.Fatal(err)
	}

	s := must(sender.Connect(ctx, sender.Config{
		Members: []string{
			m.Status().Members[0].Address,
		}, Identity: must(authority.Issue(certs.RoleParticipant, time.Hour, "author")),
	}))
	defer s.Close()
	for _, word := range []string{"once", "upon"} {
		if err := s.Wait(ctx, must(s.Send(ctx, []byte(word)))); err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// probably next: once
	// agreed: once
	// probably next: upon
	// agreed: once upon
}
