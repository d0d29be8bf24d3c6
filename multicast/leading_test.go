package multicast_test

import (
	"crypto/rand"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/testnet"
)

// Raft announces a leader before its state is current. One that began then would
// take cluster time back, and guess from a state that is out of date.
func TestMemberLeadsOnlyOnceItHasAppliedTheLog(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		must(t, send(g.ctx(), s, "m"))
		for i := range g.journals {
			g.kill(i)
		}
		for i := range g.journals {
			must(t, g.start(t.Context(), i))
		}
		for began := time.Now(); time.Since(began) < patience; time.Sleep(delay / 2) {
			for i, j := range g.journals {
				if !j.member.Status().Leading {
					continue
				} else if len(j.list()) == 0 {
					t.Errorf("%s leads, and has not applied the message", nameOf(i))
				}
				return
			}
		}
		t.Error("no member leads")
	})
}

// Raft refuses entries during a handover. The successor dies at each moment in turn.
func TestLeaderGoesOnAfterAHandoverThatFails(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		var dead atomic.Value
		g.net.SetRoute(func(from, to string) (time.Duration, bool) {
			return 10 * delay, dead.Load() == from || dead.Load() == to
		})
		failed := 0
		for after := time.Duration(0); after < 150*time.Millisecond; after += 15 * time.Millisecond {
			leader := g.leader()
			successor := (leader + 1) % 3
			time.AfterFunc(after, func() { dead.Store(g.addrs[successor]) })
			handedOver := make(chan error, 1)
			go func() { handedOver <- g.journals[leader].member.TransferLeadership(t.Context(), nameOf(successor)) }()
			var longest time.Duration
			for range 8 {
				began := time.Now()
				must(t, send(g.ctx(), s, "m"))
				longest = max(longest, time.Since(began))
			}
			if <-handedOver != nil && longest > 150*time.Millisecond && g.leader() == leader {
				failed++ // and it held the messages up, so Raft had begun
			}
			dead.Store("")
			time.Sleep(2 * time.Second)
		}
		if failed == 0 {
			t.Error("no handover failed after it had begun")
		}
	})
}

func TestFollowerThatLagsIsNeitherReadyNorTakenForRestored(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		follower := (g.leader() + 1) % 3
		g.kill(follower)
		const n = 12
		for range n {
			var body strings.Builder
			for body.Len() < 50_000 {
				body.WriteString(rand.Text())
			}
			must(t, send(g.ctx(), s, body.String()))
		}
		g.net.SetShape(func(from, to string) testnet.Line {
			if to != g.addrs[follower] {
				return testnet.Line{}
			}
			return testnet.Line{Name: to, Rate: 2e6, Queue: 50 * time.Millisecond}
		})
		must(t, g.start(t.Context(), follower))
		g.await("the follower to be ready", func() bool {
			must(t, s.Err())
			return g.journals[follower].member.Status().Problem == ""
		})
		if got := len(g.journals[follower].list()); got < n {
			t.Errorf("it is ready with %d messages of %d", got, n)
		}
	})
}

// If it stood still, no deadline would pass.
func TestClusterTimeGoesOnUnderANewLeader(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		time.Sleep(10 * time.Second)
		g.kill(g.leader())
		leader := g.journals[g.leader()].member
		before := leader.Status().Now
		time.Sleep(4 * time.Second)
		if passed := leader.Status().Now - before; passed < 3*time.Second || passed > 5*time.Second {
			t.Errorf("in 4 s, cluster time went on by %v", passed)
		}
	})
}

func TestClusterTimeGoesOnWhenTheLeadersClockStepsBack(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		before := g.journals[0].member.Status().Now
		g.net.SetClock(g.addrs[0], -time.Minute, 1)
		time.Sleep(5 * time.Second)
		if passed := g.journals[0].member.Status().Now - before; passed < 3*time.Second || passed > 6*time.Second {
			t.Errorf("in 5 s, cluster time went on by %v", passed)
		}
	})
}
