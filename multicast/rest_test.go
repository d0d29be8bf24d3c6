package multicast_test

import (
	"sync/atomic"
	"testing"
	"time"
)

func TestIdleSenderIsNearlySilentAndStaysConnected(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, addr := g.dial()
		time.Sleep(10 * time.Second)
		var packets atomic.Int32
		g.drop(func(from, to string) bool {
			if from == addr || to == addr {
				packets.Add(1)
			}
			return false
		})
		for range 120 {
			time.Sleep(time.Second)
			for i, j := range g.journals {
				if !j.member.Connected(s.ID()) {
					t.Fatalf("%s has dropped the sender", nameOf(i))
				}
			}
		}
		if n := packets.Load(); n > 2*120 { // a busy sender has more than 60 a second
			t.Errorf("%d packets in two minutes", n)
		}
	})
}

func TestRestingSenderLosesNoTimeAfterTheLeaderDied(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		time.Sleep(10 * time.Second)
		g.kill(g.leader())
		time.Sleep(2 * time.Second)
		began := time.Now()
		must(t, s.Ready(g.ctx()))
		must(t, send(g.ctx(), s, "after"))
		if took := time.Since(began); took > 50*time.Millisecond {
			t.Errorf("the first message took %v", took)
		}
	})
}

func TestMemberAsksARestingSenderForASignOfLife(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		alive, _ := g.dial()
		dead, addr := g.dial()
		time.Sleep(10 * time.Second)
		g.drop(func(from, _ string) bool { return from == addr })
		m := g.journals[0].member
		for range 25 {
			if silence := m.Silence(alive.ID()); silence > 500*time.Millisecond {
				t.Fatalf("a live sender has been silent for %v", silence)
			}
			m.Silence(dead.ID())
			time.Sleep(100 * time.Millisecond)
		}
		if m.Connected(dead.ID()) || m.Silence(dead.ID()) < 2*time.Second {
			t.Errorf("a dead sender is still connected, or silent for only %v", m.Silence(dead.ID()))
		}
	})
}
