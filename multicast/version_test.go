package multicast_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// foundAtVersion1 returns a group that lost m3 before any link to it had opened, so that no
// leader knows what m3 speaks. Only m1 hears both other founders, and so it founds first.
// Its links then need a round trip, and m3 is dead within half a delay.
func foundAtVersion1(t *testing.T) *group {
	g := newGroup(t, 3)
	g.drop(func(from, to string) bool { return from != g.addrs[0] && to != g.addrs[0] })
	for i := range 3 {
		must(t, g.start(t.Context(), i))
	}
	for g.journals[0].member.Group() == 0 {
		time.Sleep(delay / 2)
	}
	g.kill(2)
	g.drop(func(string, string) bool { return false })
	g.waitReady()
	return g
}

// answerAsVersion1 stands in for member i with a program that greets as the first release did.
func (g *group) answerAsVersion1(i int, group uint64) (stop func()) {
	e := transport.NewEndpoint(g.net.Listen(g.addrs[i]), g.identity(certs.RoleMember, nameOf(i)), nil)
	must(g.t, e.Listen())
	go func() {
		for {
			conn, err := e.Accept(g.t.Context())
			if err != nil {
				return
			}
			if stream, err := conn.Accept(g.t.Context()); err == nil {
				_, _ = stream.Greet(func(h *wire.Hello) (*wire.Welcome, error) {
					return &wire.Welcome{Group: group, Member: h.To}, nil
				})
			}
		}
	}()
	return e.Close
}

func TestGroupSwitchesOnlyOnceEveryMemberIsKnownToSpeakTheNewVersion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := foundAtVersion1(t)
		s, _ := g.dial()
		leader := g.journals[g.leader()].member
		wantVersion := func(want, ofThird int) {
			t.Helper()
			must(t, send(g.ctx(), s, "more"))
			time.Sleep(5 * time.Second)
			if status := leader.Status(); status.Version != want || s.Version() != want || status.Members[2].Version != ofThird {
				t.Fatalf("the sender knows version %d, and the leader has %+v", s.Version(), status)
			}
		}
		wantVersion(1, 0)
		stop := g.answerAsVersion1(2, leader.Group())
		wantVersion(1, 1)
		stop()
		must(t, g.start(t.Context(), 2))
		wantVersion(2, 2)

		for i := range 40 { // past a snapshot
			must(t, send(g.ctx(), s, string(rune('a'+i))))
		}
		time.Sleep(time.Second)
		for i := range 3 {
			g.kill(i)
		}
		must(t, g.start(t.Context(), 0))
		must(t, g.start(t.Context(), 1))
		defer g.answerAsVersion1(2, leader.Group())()
		g.waitReady()
		time.Sleep(5 * time.Second)
		const refusal = "member m3 speaks version 1, and the cluster has switched to version 2"
		status := g.journals[g.leader()].member.Status()
		wantText(t, errorText(status.Members[2].Problem), refusal)
		_, _, err := g.greet(g.identity(certs.RoleMember, "m3"), &wire.Hello{
			Purpose: wire.Purpose_PURPOSE_RAFT, Group: status.Group, From: "m3/1", To: g.firstID(),
		})
		wantText(t, err, refusal)
	})
}

type errorText string

func (e errorText) Error() string { return string(e) }

func (g *group) firstID() string {
	_, w, err := g.greet(g.identity(certs.RoleMember, "m2"),
		&wire.Hello{Purpose: wire.Purpose_PURPOSE_PROBE, From: "m2/1"})
	must(g.t, err)
	return w.Member
}
