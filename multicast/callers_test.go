package multicast_test

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

// greet opens a stream to the first member.
func (g *group) greet(as *certs.Identity, hello *wire.Hello) (*transport.Stream, *wire.Welcome, error) {
	e := transport.NewEndpoint(g.socket(), as, nil)
	g.t.Cleanup(e.Close)
	conn, err := e.Dial(g.ctx(), g.addrs[0])
	must(g.t, err)
	return conn.Open(g.ctx(), hello)
}

func newKey() []byte { return []byte(rand.Text()[:wire.SenderKeySize]) }

// pingPong returns once the member has answered a ping.
func pingPong(s *transport.Stream) error {
	err := s.WriteFrame(&wire.Up{Ping: []byte{1}})
	for down := new(wire.Down); err == nil && down.Status == nil; {
		err = s.ReadFrame(down)
	}
	return err
}

func TestClientCannotSendInAnothersName(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		s, _ := g.dial()
		run := &wire.Run{Sender: uint64(s.ID()), First: 1, Messages: [][]byte{[]byte("other")}}
		must(t, g.bare().WriteFrame(&wire.Up{Runs: []*wire.Run{run}}))
		g.agreed(1)
		must(t, send(g.ctx(), s, "own"))
		for _, m := range g.journals[0].list() {
			if (m.Sender == s.ID()) != (m.Body == "own") {
				t.Errorf("%+v was delivered, and the sender is %d", m, s.ID())
			}
		}
	})
}

func TestCallerMustBeOfThisGroupAndBeWhoItSays(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		m2, client := g.identity(certs.RoleMember, "m2"), g.identity(certs.RoleParticipant, "p")
		_, own, err := g.greet(m2, &wire.Hello{Purpose: wire.Purpose_PURPOSE_PROBE, From: "m2/1"})
		must(t, err)
		for _, purpose := range []wire.Purpose{wire.Purpose_PURPOSE_RAFT, wire.Purpose_PURPOSE_PEER} {
			call := func(as *certs.Identity, group uint64, from, to string) error {
				_, _, err := g.greet(as, &wire.Hello{Purpose: purpose, Group: group, From: from, To: to, Speaks: wire.Newest})
				return err
			}
			must(t, call(m2, own.Group, "m2/1", own.Member))
			wantText(t, call(client, own.Group, "p/1", own.Member), "only members speak Raft")
			wantText(t, call(m2, own.Group, "m3/1", own.Member), "this certificate is for")
			wantText(t, call(m2, own.Group, "m2/1", "m1/1"), "whose disk was wiped")
			wantText(t, call(m2, own.Group+1, "m2/1", own.Member), "belongs to cluster")
			wantText(t, call(m2, 0, "m2/1", own.Member), "belongs to cluster")
		}
		_, _, err = g.greet(client,
			&wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, Group: own.Group + 1, SenderKey: newKey()})
		wantText(t, err, "belongs to cluster")
	})
}

func TestPeerWithAnothersCertificateIsNotUsed(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		g.kill(1)
		other := transport.NewEndpoint(g.net.Listen(g.addrs[1]), g.identity(certs.RoleMember, "m3"), nil)
		must(t, other.Listen())
		defer other.Close()
		go welcomeAll(t, other, new(standIn).serve, func(h *wire.Hello) *wire.Welcome {
			return &wire.Welcome{Group: h.Group, Member: h.To}
		})
		time.Sleep(5 * time.Second)
		if p := g.journals[0].member.Status().Members[1]; !strings.Contains(p.Problem, "the certificate of member m2") {
			t.Errorf("m1 says of m2: %+v", p)
		}
	})
}

// welcomeAll greets each caller, whoever it asks for.
func welcomeAll(t *testing.T, e *transport.Endpoint, serve func(*transport.Stream),
	welcome func(*wire.Hello) *wire.Welcome) {
	for {
		conn, err := e.Accept(t.Context())
		if err != nil {
			return
		}
		if stream, err := conn.Accept(t.Context()); err == nil {
			_, _ = stream.Greet(func(h *wire.Hello) (*wire.Welcome, error) { return welcome(h), nil })
			go serve(stream)
		}
	}
}

func TestSessionEndsWithItsCertificate(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		const life = 10 * time.Second
		brief, err := g.authority.Issue(certs.RoleParticipant, life, "p")
		must(t, err)
		began := time.Now()
		stream, _, err := g.greet(brief, &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: newKey()})
		for ; err == nil && time.Since(began) < 2*life; time.Sleep(time.Second) {
			err = pingPong(stream)
		}
		if took := time.Since(began); took < life || took > life+3*time.Second {
			t.Errorf("with a certificate for %v, the session ended after %v: %v", life, took, err)
		}
	})
}

// A sender redials before the member has given up its old connection.
func TestEndOfAnOldSessionSparesTheNewOne(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		key := newKey()
		old, current := g.bareAs(key, 0), g.bareAs(key, 0)
		must(t, pingPong(old))
		for began := time.Now(); time.Since(began) < 2*transport.DeadAfter; time.Sleep(transport.PingInterval) {
			must(t, pingPong(current))
		}
		if pingPong(old) == nil {
			t.Fatal("the old session has not ended")
		}
		if !g.journals[0].member.Connected(optdelivery.Sender(wire.Digest(key))) {
			t.Error("the sender counts as gone, so it gets no replies")
		}
	})
}

func TestMemberRefusesAnothersDirectory(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		g.kill(0)
		config := member.Config{
			Name: "m2", Dir: g.dirOf(0), Identity: g.identity(certs.RoleMember, "m2"), PacketConn: g.socket(),
		}
		m, err := member.Start(t.Context(), config, func(*member.Member[string]) member.Application[string] {
			return new(journal)
		})
		if err == nil {
			_ = m.Close()
		}
		wantText(t, err, "belongs to member m1")
	})
}

// No election comes between, so only the lost entries show it.
func TestFollowerRestoredWithinOneTermStops(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		follower := (g.leader() + 1) % 3
		older := g.backUp(follower)
		time.Sleep(3 * time.Second)
		older()
		time.Sleep(3 * time.Second)
		wantText(t, g.journals[follower].member.Err(), "restored from an older copy")
	})
}
