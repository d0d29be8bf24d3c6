package multicast_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/sender"
)

// standIn answers a sender's pings with the status that a test gives it.
type standIn struct {
	status           atomic.Pointer[wire.Status]
	direct, messages atomic.Int32 // received
}

func (m *standIn) say(leading bool, stamp time.Duration) {
	m.status.Store(&wire.Status{Ready: true, Leading: leading, Stamp: int64(stamp)})
}

func (m *standIn) serve(stream *transport.Stream) {
	for up := new(wire.Up); stream.ReadFrame(up) == nil; up.Reset() {
		m.direct.Add(int32(len(up.Direct)))
		for _, run := range up.Runs {
			m.messages.Add(int32(len(run.Messages)))
		}
		if up.Ping != nil {
			_ = stream.WriteFrame(&wire.Down{Status: m.status.Load()})
		}
	}
}

// standIn takes the place of member i, as a leader at a stamp.
func (g *group) standIn(i int, groupID uint64, stamp time.Duration) *standIn {
	m := new(standIn)
	m.say(true, stamp)
	e := transport.NewEndpoint(g.net.Listen(g.addrs[i]), g.identity(certs.RoleMember, nameOf(i)), nil)
	must(g.t, e.Listen())
	g.t.Cleanup(e.Close)
	go welcomeAll(g.t, e, m.serve, func(*wire.Hello) *wire.Welcome {
		return &wire.Welcome{Group: groupID, Member: nameOf(i) + "/1"}
	})
	return m
}

func TestSenderFollowsTheLeaderWithTheLatestStamp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2)
		current, deposed := g.standIn(0, 1, time.Hour), g.standIn(1, 1, time.Minute)
		var rejoined atomic.Int32
		s, err := sender.Connect(g.ctx(), sender.Config{
			Members: g.addrs, Identity: g.identity(certs.RoleParticipant, "p"), PacketConn: g.socket(),
			Rejoined: func() { rejoined.Add(1) },
		})
		must(t, err)
		defer s.Close()
		wantLeader := func(leader *standIn, stamp time.Duration, changes int32) {
			t.Helper()
			told := leader.direct.Load()
			for range 50 {
				s.TellLeader([]byte{1})
				time.Sleep(transport.PingInterval / 10)
				if _, got := s.Now(); got != stamp {
					t.Fatalf("the last stamp is %v, want %v", got, stamp)
				}
			}
			if got := leader.direct.Load() - told; got != 50 || rejoined.Swap(0) != changes {
				t.Errorf("the leader got %d of 50 messages, or a change of leader was not reported %d times", got, changes)
			}
		}
		time.Sleep(time.Second)
		rejoined.Store(0)
		wantLeader(current, time.Hour, 0)
		deposed.say(true, 2*time.Hour)
		time.Sleep(time.Second)
		wantLeader(deposed, 2*time.Hour, 1)
	})
}

// Both are dialled before either has answered, so neither can refuse the sender.
func TestSenderGivenMembersOfTwoGroupsTalksToOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2)
		one, other := g.standIn(0, 1, time.Minute), g.standIn(1, 2, time.Minute)
		s, _ := g.dial()
		_, err := s.Send(t.Context(), []byte("m"))
		must(t, err)
		time.Sleep(3 * time.Second)
		if a, b := one.messages.Load(), other.messages.Load(); a+b != 1 {
			t.Errorf("one group got the message %d times, and the other %d times", a, b)
		}
	})
}
