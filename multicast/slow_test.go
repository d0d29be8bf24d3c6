package multicast_test

import (
	"crypto/rand"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/multicast/sender"
)

// uplinks gives each socket of which limited says so a line of its own.
func (g *group) uplinks(bitsPerSecond float64, queue time.Duration, limited func(addr string) bool) {
	g.net.SetShape(func(from, _ string) testnet.Line {
		if !limited(from) {
			return testnet.Line{}
		}
		return testnet.Line{Name: from, Rate: bitsPerSecond, Queue: queue}
	})
}

func (g *group) isMember(addr string) bool { return slices.Contains(g.addrs, addr) }

// queue sends n messages that do not compress, and returns the last one's number.
func queue(t *testing.T, s *sender.Sender, n, size int) (last uint64) {
	t.Helper()
	for range n {
		var text []byte
		for len(text) < size {
			text = append(text, rand.Text()...)
		}
		var err error
		last, err = s.Send(t.Context(), text[:size])
		must(t, err)
	}
	return last
}

// drain fails unless n messages reach every running member within limit.
func (g *group) drain(n int, limit time.Duration) {
	g.t.Helper()
	began := time.Now()
	for i, j := range g.journals {
		for j != nil && len(j.list()) < n {
			if time.Sleep(100 * time.Millisecond); time.Since(began) > limit {
				g.t.Fatalf("after %v, %s has %d of %d messages", limit, nameOf(i), len(j.list()), n)
			}
		}
	}
	g.agreed(n)
}

func TestBacklogOfASplitDrainsOverSlowLinksBetweenMembers(t *testing.T) {
	for _, c := range []struct {
		rate  float64
		queue time.Duration
	}{
		{10e6, 100 * time.Millisecond}, {1e6, 100 * time.Millisecond},
		{2e6, time.Second},             // delays heartbeats
		{500e3, 20 * time.Millisecond}, // loses them
	} {
		t.Run(fmt.Sprint(c.rate/1e3, " kbit with ", c.queue), func(t *testing.T) {
			inGroup(t, 3, func(t *testing.T, g *group) {
				s, _ := g.dial()
				g.uplinks(c.rate, c.queue, g.isMember)
				g.drop(func(from, to string) bool { return g.isMember(from) && g.isMember(to) })
				n := int(c.rate / 8 * 3 / 1000) // three seconds of the line, for each follower
				queue(t, s, n, 1000)
				time.Sleep(14 * time.Second)
				g.drop(func(string, string) bool { return false })
				g.drain(n, 90*time.Second)
			})
		})
	}
}

func TestSnapshotReachesAFollowerOverASlowLink(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		follower := (g.leader() + 1) % 3
		g.kill(follower)
		for range 100 {
			must(t, s.Wait(g.ctx(), queue(t, s, 1, 10_000)))
			time.Sleep(10 * time.Millisecond)
		}
		g.net.SetShape(func(_, to string) testnet.Line {
			if to != g.addrs[follower] {
				return testnet.Line{}
			}
			return testnet.Line{Name: to, Rate: 200e3, Queue: time.Second} // 40 s for the megabyte
		})
		must(t, g.start(t.Context(), follower))
		for range 60 { // meanwhile the log grows well past the next snapshot
			must(t, s.Wait(g.ctx(), queue(t, s, 1, 1)))
			time.Sleep(time.Second)
		}
		g.drain(160, 5*time.Second)
		if n := g.journals[follower].restores; n != 1 {
			t.Errorf("the follower was sent %d snapshots", n)
		}
	})
}

func TestSendersBacklogDrainsOverASlowUplink(t *testing.T) {
	for _, c := range []struct {
		rate    float64
		n, size int
	}{{2e6, 1000, 1000}, {128e3, 2, 60_000}} {
		t.Run(fmt.Sprint(c.n, " of ", c.size), func(t *testing.T) {
			inGroup(t, 3, func(t *testing.T, g *group) {
				s, addr := g.dial()
				g.uplinks(c.rate, 300*time.Millisecond, func(from string) bool { return from == addr })
				g.drop(func(from, to string) bool { return from == addr || to == addr })
				last := queue(t, s, c.n, c.size)
				time.Sleep(5 * time.Second)
				g.drop(func(string, string) bool { return false })
				g.drain(c.n, time.Minute)
				must(t, s.Wait(g.ctx(), last))
			})
		})
	}
}

func TestMomentOfPacketLossDoesNotSlowTheNextFailover(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		leader := g.leader()
		follower, packets := g.addrs[(leader+1)%3], 0
		g.drop(func(from, to string) bool { // in the middle of an append
			if from != g.addrs[leader] || to != follower {
				return false
			}
			packets++
			return packets > 5
		})
		queue(t, s, 1, 12_000)
		time.Sleep(250 * time.Millisecond)
		g.drop(func(string, string) bool { return false })
		time.Sleep(2 * time.Second)
		g.kill(g.leader())
		began := time.Now()
		if g.leader(); time.Since(began) > 1500*time.Millisecond {
			t.Errorf("the election took %v", time.Since(began))
		}
	})
}
