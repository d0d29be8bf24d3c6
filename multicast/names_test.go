package multicast_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/multicast/sender"
)

// zone is a DNS server.
type zone struct {
	mu    sync.Mutex
	ips   map[string][]string
	delay time.Duration
}

func (z *zone) resolve(_, host string) ([]string, time.Duration) {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.ips[host], z.delay
}

func (z *zone) set(host string, ips ...string) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.ips[host] = ips
}

func hostOf(i int) string { return nameOf(i) + ".test" }

// inNamedGroup has three members that know each other by host name alone.
func inNamedGroup(t *testing.T, lookUp time.Duration, f func(*testing.T, *group, *zone)) {
	synctest.Test(t, func(t *testing.T) {
		g, z := newGroup(t, 3), &zone{ips: map[string][]string{}, delay: lookUp}
		g.net.SetResolver(z.resolve)
		for i := range g.addrs {
			ip := fmt.Sprint("127.0.1.", i+1)
			z.set(hostOf(i), ip)
			g.addrs[i], g.binds[i] = hostOf(i)+":7400", ip+":7400"
		}
		for i := range g.addrs {
			must(t, g.start(t.Context(), i))
		}
		g.waitReady()
		f(t, g, z)
	})
}

// wantReached requires that every member has a session with the sender.
func (g *group) wantReached(s *sender.Sender) {
	g.t.Helper()
	for i, j := range g.journals {
		g.await("a session at "+nameOf(i), func() bool { return j.member.Connected(s.ID()) })
	}
}

func TestSenderReachesEveryMemberAfterOneTookAnothersAddress(t *testing.T) {
	inNamedGroup(t, 0, func(t *testing.T, g *group, z *zone) {
		s, _ := g.dial()
		g.kill(0)
		g.kill(1)
		g.binds[1], g.binds[0] = g.binds[0], "127.0.1.9:7400"
		must(t, g.start(t.Context(), 1))
		g.await("m2 to be reached under m1's name", func() bool { return g.journals[1].member.Connected(s.ID()) })
		must(t, g.start(t.Context(), 0))
		z.set(hostOf(0), "127.0.1.9")
		z.set(hostOf(1), "127.0.1.1")
		g.waitReady()
		must(t, send(g.ctx(), s, "after"))
		g.wantReached(s)
	})
}

func TestSlowLookUpsDelayAConnectionAndDoNotPreventIt(t *testing.T) {
	for _, delay := range []time.Duration{3500 * time.Millisecond, 11 * time.Second} {
		inNamedGroup(t, delay, func(t *testing.T, g *group, _ *zone) {
			s, _ := g.dial()
			must(t, send(g.ctx(), s, "hello"))
			g.wantReached(s)
		})
	}
}

func TestNameWithDeadAddressesFirstStillConnects(t *testing.T) {
	inNamedGroup(t, 0, func(t *testing.T, g *group, z *zone) {
		z.set("all.test", "::1", "127.0.1.77", "127.0.1.78", "127.0.1.2")
		s, err := g.connect(g.ctx(), "all.test:7400")
		must(t, err)
		g.wantReached(s)
	})
}

func TestMembersFindEachOtherAgainWhileDNSIsDown(t *testing.T) {
	inNamedGroup(t, 0, func(t *testing.T, g *group, z *zone) {
		s, _ := g.dial()
		for i := range g.addrs {
			z.set(hostOf(i))
		}
		g.drop(func(string, string) bool { return true })
		time.Sleep(time.Minute)
		g.drop(func(string, string) bool { return false })
		must(t, send(g.ctx(), s, "after"))
		g.agreed(1)
	})
}

func TestFailedOrUnansweredLookUpIsNamed(t *testing.T) {
	inNamedGroup(t, 0, func(t *testing.T, g *group, z *zone) {
		for _, delay := range []time.Duration{0, time.Minute} {
			z.mu.Lock()
			z.delay = delay
			z.mu.Unlock()
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
			_, err := g.connect(ctx, "typo.test:7400")
			cancel()
			wantText(t, err, "DNS look-up of typo.test")
		}
	})
}

func (g *group) connect(ctx context.Context, members ...string) (*sender.Sender, error) {
	config := sender.Config{Members: members, Identity: g.identity(certs.RoleParticipant, "p"), PacketConn: g.socket()}
	s, err := sender.Connect(ctx, config)
	if err == nil {
		g.t.Cleanup(func() { _ = s.Close() })
	}
	return s, err
}

func TestIntactMembersFindEachOtherAtNewAddresses(t *testing.T) {
	for name, move := range map[string]func(old []string, i int) string{
		"all new": func(_ []string, i int) string { return net.JoinHostPort(fmt.Sprint("127.0.2.", i+1), "7400") },
		"swapped": func(old []string, i int) string { return old[(i+1)%3] },
	} {
		t.Run(name, func(t *testing.T) {
			inGroup(t, 3, func(t *testing.T, g *group) {
				before, _ := g.dial()
				must(t, send(g.ctx(), before, "before"))
				must(t, before.Close())
				old := slices.Clone(g.addrs)
				for i := range old {
					g.kill(i)
					g.addrs[i] = move(old, i)
				}
				for i := range old {
					must(t, g.start(t.Context(), i))
				}
				g.waitReady()
				s, err := g.connect(g.ctx(), g.addrs[0]) // it must be told where the others are
				must(t, err)
				must(t, send(g.ctx(), s, "after"))
				g.agreed(2)
				g.await("the new addresses to be listed", func() bool {
					return !slices.ContainsFunc(g.journals[0].member.Status().Members, func(p member.Peer) bool {
						return p.Address != g.addrs[p.Name[1]-'1']
					})
				})
				g.wantReached(s)
			})
		})
	}
}
