package multicast_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

func revocationOf(id *certs.Identity) member.Revocation {
	return member.Revocation{Key: transport.KeyOf(id.TLSConfig().Certificates[0].Leaf).String()}
}

func TestRevocationNeedsVersion2(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := foundAtVersion1(t)
		err := g.journals[g.leader()].member.Revoke(g.ctx(), 0, revocationOf(g.identity(certs.RoleAdmin, "x")))
		wantText(t, err, "revocation needs protocol version 2, and version 1 is in force")
	})
}

func TestRevocationReachesAMemberBySnapshot(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		time.Sleep(time.Second)
		leader, stolen := g.journals[g.leader()].member, g.identity(certs.RoleParticipant, "x")
		late := (g.leader() + 1) % 3
		g.kill(late)
		must(t, leader.Revoke(g.ctx(), 0, revocationOf(stolen)))
		s, _ := g.dial()
		for i := range 80 {
			must(t, send(g.ctx(), s, fmt.Sprint(i)))
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(3 * time.Second)
		must(t, g.start(t.Context(), late))
		g.waitReady()
		j := g.journals[late]
		j.mu.Lock()
		restores := j.restores
		j.mu.Unlock()
		if got := j.member.Revoked(); restores == 0 || len(got) != 1 || got[0] != revocationOf(stolen) {
			t.Fatalf("after %d snapshots, the member has %v", restores, got)
		}
		_, _, err := g.greet(stolen, &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: make([]byte, 16)})
		wantText(t, err, "is revoked")
	})
}
