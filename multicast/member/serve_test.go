package member

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/multicast/sender"
)

// idleApp serves a group that is sent no message.
type idleApp struct{ Application[string] }

func (idleApp) Lead(bool)                   {}
func (idleApp) TakeBack() bool              { return false }
func (idleApp) Advance(time.Duration, bool) {}
func (idleApp) Snapshot() io.WriterTo       { return strings.NewReader("") }

func TestConnectionPastTheLimitIsRefusedByName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		check := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		const addr = "127.0.0.1:7001"
		n := testnet.New()
		n.SetRoute(func(string, string) (time.Duration, bool) { return time.Millisecond, false })
		authority, err := certs.NewAuthority()
		check(err)
		own, err := authority.Issue(certs.RoleMember, time.Hour, "m1")
		check(err)
		theirs, err := authority.Issue(certs.RoleParticipant, time.Hour, "p")
		check(err)
		m, err := Start(t.Context(), Config{Name: "m1", Dir: t.TempDir(), Identity: own, PacketConn: n.Listen(addr)},
			func(*Member[string]) Application[string] { return idleApp{} })
		check(err)
		defer m.Close()
		check(m.Ready(t.Context()))
		dial := func(port int) (*sender.Sender, error) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			return sender.Connect(ctx,
				sender.Config{Members: []string{addr}, Identity: theirs, PacketConn: n.Listen(fmt.Sprint("127.0.0.2:", port))})
		}

		m.clients.Add(maxConnections - 1) // stands for thousands of handshakes
		last, err := dial(1)
		check(err)
		began := time.Now()
		if _, err := dial(2); err == nil || !strings.Contains(err.Error(), "limit of 4096 connections") ||
			time.Since(began) > time.Second {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
		last.Close()
		time.Sleep(10 * time.Millisecond)
		next, err := dial(3)
		check(err)
		next.Close()
	})
}
