package multicast_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/multicast/member"
)

func TestRecoveryNeverTakesClusterTimeBack(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		recoverFirst := func() *member.Member[string] {
			before := g.journals[0].member.Status().Now
			g.kill(0)
			_, err := member.Recover[string](t.Context(), g.dirOf(0), g.addrs[0], new(journal))
			must(t, err)
			must(t, g.start(t.Context(), 0))
			g.waitReady()
			m := g.journals[0].member
			if now := m.Status().Now; now < before+365*24*time.Hour {
				t.Errorf("cluster time went from %v to %v", before, now)
			}
			return m
		}
		first := recoverFirst()

		// A joiner learns the group's identity before it gets any state.
		const addr = "127.0.0.1:7002"
		config := member.Config{
			Name: "m2", Dir: g.dirOf(1), Identity: g.identity(certs.RoleMember, "m2"), PacketConn: g.net.Listen(addr),
			Join: true,
		}
		joiner, err := member.Start(t.Context(), config,
			func(m *member.Member[string]) member.Application[string] { return &journal{member: m} })
		must(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go func() { _ = first.AddMember(ctx, "m2", addr) }()
		for joiner.Group() == 0 {
			time.Sleep(delay / 4)
		}
		must(t, joiner.Close())
		if _, err := member.Recover[string](t.Context(), config.Dir, addr, new(journal)); err == nil ||
			!strings.Contains(err.Error(), "still joining") {
			t.Errorf("recovering the joiner: %v", err)
		}
		recoverFirst()
	})
}
