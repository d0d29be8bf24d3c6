package multicast_test

import (
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

func sendNumbered(s *transport.Stream, seq uint64, body []byte) error {
	return s.WriteFrame(&wire.Up{Runs: []*wire.Run{{First: seq, Messages: [][]byte{body}}}})
}

func TestMessageRepeatedAfterMinutesAndARestartIsNotDeliveredTwice(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		key := newKey()
		must(t, sendNumbered(g.bareAs(key, 0), 1, []byte("first")))
		time.Sleep(3 * time.Minute)
		g.kill(0)
		must(t, g.start(t.Context(), 0))
		g.waitReady()
		again := g.bareAs(key, 0)
		must(t, sendNumbered(again, 1, []byte("first")))
		must(t, sendNumbered(again, 2, []byte("second")))
		time.Sleep(time.Second)
		if g.agreed(2); g.journals[0].restores == 0 {
			t.Error("the member did not start from a snapshot")
		}
	})
}

// Kept for ever, it would fill the memory, and could be delivered a second time once
// the group has forgotten its sender.
func TestCutOffMemberDropsWhatADepartedSenderLeft(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		follower := (g.leader() + 1) % 3
		g.drop(func(from, to string) bool { return from == g.addrs[follower] && g.isMember(to) })
		must(t, sendNumbered(g.bareAs(newKey(), follower), 1, []byte("left")))
		time.Sleep(70 * time.Second)
		g.drop(func(string, string) bool { return false })
		time.Sleep(5 * time.Second)
		g.waitReady()
		if j := g.journals[follower]; !j.sawEarly("left") || len(j.list()) > 0 {
			t.Errorf("the member held the message: %v; the group has delivered %v", j.sawEarly("left"), j.list())
		}
	})
}

func TestMemberHoldsNoMoreThanTwoWindowsOfOneSender(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		g.kill(1)
		g.kill(2)
		time.Sleep(time.Second)
		stream, body := g.bareAs(newKey(), 0), make([]byte, wire.MaxMessage)
		var err error
		for seq := uint64(1); err == nil && seq <= 2*wire.WindowBytes/wire.MaxMessage+2; seq++ {
			err = sendNumbered(stream, seq, body)
		}
		wantText(t, lastWord(stream), "8388608 bytes undelivered")
	})
}

// The others may have overruled any of them, and not only the last.
func TestRecoveryKeepsNoEntryThatACutOffLeaderWroteAlone(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		leader := g.leader()
		stream := g.bareAs(newKey(), leader)
		g.drop(func(from, to string) bool { return g.isMember(from) && g.isMember(to) })
		for seq := range uint64(3) {
			must(t, sendNumbered(stream, seq+1, []byte("alone")))
			time.Sleep(20 * delay)
		}
		g.kill(leader)
		j := new(journal)
		recovery, err := member.Recover[string](t.Context(), g.dirOf(leader), g.addrs[leader], j)
		must(t, err)
		if len(j.list()) > 0 || recovery.Discarded < 3 {
			t.Errorf("recovery delivered %v: %+v", j.list(), recovery)
		}
	})
}
