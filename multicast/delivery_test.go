package multicast_test

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

func TestMembersDeliverWhatIsInTheLogThoughASenderReusesANumber(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		leader, key := g.leader(), make([]byte, wire.SenderKeySize)
		follower := (leader + 1) % 3
		say := func(stream *transport.Stream, body string) {
			must(t, stream.WriteFrame(&wire.Up{Runs: []*wire.Run{{First: 1, Messages: [][]byte{[]byte(body)}}}}))
		}
		toFollower, toLeader := g.bareAs(key, follower), g.bareAs(key, leader)
		say(toFollower, "yes")
		say(toLeader, "no")
		if got := g.agreed(1)[0].Body; got != "no" || !g.journals[follower].sawEarly("yes") {
			t.Errorf("%q was delivered; the follower held the other one: %v", got, g.journals[follower].sawEarly("yes"))
		}
	})
}

func TestMessagesAreDeliveredOnceInOneOrderAcrossLeaderChanges(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		const senders, each = 3, 200
		var sending sync.WaitGroup
		for i := range senders {
			s, _ := g.dial()
			sending.Go(func() {
				for n := range each - 1 {
					if _, err := s.Send(t.Context(), fmt.Append(nil, i, n)); err != nil {
						t.Error(err)
					}
					time.Sleep(25 * time.Millisecond)
				}
				if err := send(g.ctx(), s, "last"); err != nil {
					t.Error(err)
				}
			})
		}
		rng := rand.New(rand.NewPCG(1, 1))
		g.net.SetRoute(func(string, string) (time.Duration, bool) { // so that members receive in different orders
			return time.Duration(rng.Int64N(int64(10 * delay))), rng.IntN(30) == 0
		})
		for range 4 {
			time.Sleep(300 * time.Millisecond)
			leader := g.leader()
			g.kill(leader)
			g.leader()
			must(t, g.start(t.Context(), leader))
		}
		sending.Wait()
		g.agreed(senders * each)
	})
}

func TestOptDeliveryTakesOneDelayAndDefDeliveryIsKnownAfterFour(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		began := time.Now()
		seq, err := s.Send(t.Context(), []byte("m"))
		must(t, err)
		time.Sleep(delay + delay/2)
		for i, j := range g.journals {
			if !j.sawEarly("m") || len(j.list()) > 0 {
				t.Errorf("after one delay, %s has opt-delivered: %v, and def-delivered %v", nameOf(i), j.sawEarly("m"), j.list())
			}
		}
		must(t, s.Wait(g.ctx(), seq))
		if took := time.Since(began); took != 4*delay {
			t.Errorf("the sender knew after %v", took)
		}
	})
}

func TestMessageThatReachedOneFollowerOutlivesItsSender(t *testing.T) {
	for name, leaderDies := range map[string]bool{"and the leader": true, "under the same leader": false} {
		t.Run(name, func(t *testing.T) {
			inGroup(t, 5, func(t *testing.T, g *group) {
				s, addr := g.dial()
				leader := g.leader()
				follower := (leader + 1) % len(g.addrs)
				g.drop(func(from, to string) bool { return from == addr && to != g.addrs[follower] })
				_, err := s.Send(t.Context(), []byte("orphan"))
				must(t, err)
				time.Sleep(2 * delay)
				s.Close()
				for i, j := range g.journals {
					if j.sawEarly("orphan") != (i == follower) {
						t.Fatalf("%s has the message: %v", nameOf(i), i != follower)
					}
				}
				if leaderDies {
					g.kill(leader)
				}
				g.agreed(1)
			})
		})
	}
}

func TestCutOffLeaderDefDeliversNothingByItself(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		near, addr := g.dial()
		far, _ := g.dial()
		old := g.leader()
		inside := func(a string) bool { return a == addr || a == g.addrs[old] }
		g.drop(func(from, to string) bool { return inside(from) != inside(to) })
		seq, err := near.Send(t.Context(), []byte("near"))
		must(t, err)
		must(t, send(g.ctx(), far, "far"))
		if j := g.journals[old]; !j.sawEarly("near") || len(j.list()) > 0 {
			t.Errorf("the old leader has opt-delivered: %v, and def-delivered %v", j.sawEarly("near"), j.list())
		}
		g.drop(func(string, string) bool { return false })
		must(t, near.Wait(g.ctx(), seq))
		if got := g.agreed(2); got[0].Body != "far" {
			t.Errorf("the order is %v", got)
		}
	})
}

// The member also holds messages that the snapshot covers, and must drop them.
func TestLaggingMemberCatchesUpFromASnapshot(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, addr := g.dial()
		late := (g.leader() + 1) % 3
		g.drop(func(from, to string) bool { return to == g.addrs[late] && from != addr })
		const n = 300
		for i := range n {
			must(t, send(g.ctx(), s, fmt.Sprint(i)))
			time.Sleep(5 * time.Millisecond)
		}
		time.Sleep(3 * time.Second) // or the entries would still be on their way
		g.drop(func(string, string) bool { return false })
		g.agreed(n)
		if g.journals[late].restores == 0 {
			t.Error("no snapshot was installed")
		}

		g.waitReady()
		time.Sleep(time.Second) // for the leader to hear of that
		must(t, g.journals[g.leader()].member.TransferLeadership(g.ctx(), nameOf(late)))
		must(t, send(g.ctx(), s, "under the new leader"))
		g.kill(late)
		must(t, g.start(t.Context(), late))
		g.agreed(n + 1)
	})
}

func TestSenderGoesOnAfterTheGroupHasForgottenIt(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		s, addr := g.dial()
		must(t, send(g.ctx(), s, "before"))
		g.drop(func(from, _ string) bool { return from == addr })
		time.Sleep(12 * time.Minute)
		g.drop(func(string, string) bool { return false })
		must(t, send(g.ctx(), s, "after"))
		g.agreed(2)
	})
}

// Its overruled entries reach past the snapshot.
func TestDeposedLeaderWithALongLogNeedsOneSnapshot(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		near, addr := g.dial()
		far, _ := g.dial()
		old := g.leader()
		inside := func(a string) bool { return a == addr || a == g.addrs[old] }
		g.drop(func(from, to string) bool { return inside(from) != inside(to) })
		const overruled, agreed = 120, 50
		for range overruled {
			_, err := near.Send(t.Context(), []byte("near"))
			must(t, err)
			time.Sleep(delay)
		}
		for range agreed {
			must(t, send(g.ctx(), far, "far"))
		}
		time.Sleep(3 * time.Second)
		g.drop(func(string, string) bool { return false })
		g.agreed(overruled + agreed)
		if n := g.journals[old].restores; n != 1 {
			t.Errorf("%d snapshots were installed", n)
		}
	})
}
