package sender

import (
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// A restarted member reports stamp 0, and may replay its log and answer a
// question before it next reports.
func TestMemberIsNotHeededUntilItKnowsOfARecovery(t *testing.T) {
	heard := 0
	s := &Sender{stamp: wire.GapLeap, window: [][]byte{{1}}, config: Config{Receive: func([][]byte) { heard++ }}}
	l := &link{s: s}
	frame := func(status *wire.Status) error {
		return l.Receive(&wire.Down{Status: status, Direct: [][]byte{{1}}, Delivered: 1})
	}
	for _, status := range []*wire.Status{nil, {}, nil} {
		if err := frame(status); err != nil {
			t.Fatal(err)
		}
	}
	if err := frame(&wire.Status{Stamp: int64(time.Hour)}); !transport.Lasting(err) || heard+int(s.delivered) != 0 {
		t.Fatalf("from before the recovery: error %v, %d frames heard, %d delivered", err, heard, s.delivered)
	}
	if err := frame(&wire.Status{Stamp: int64(wire.GapLeap)}); err != nil || heard != 1 || s.delivered != 1 {
		t.Fatalf("from after it: error %v, %d frames heard, %d delivered", err, heard, s.delivered)
	}
}

// Without this, a member that is cut off for ten minutes has the group deliver
// an idle sender's last messages again.
func TestIdleSenderPassesOnItsFloorOnceForEachConnection(t *testing.T) {
	l := &link{s: &Sender{delivered: 7}}
	for range 2 {
		if err := l.Opened(nil, &wire.Welcome{Group: 1, Member: "m1"}); err != nil {
			t.Fatal(err)
		}
		first, second := &wire.Up{Ping: []byte{1}}, &wire.Up{Ping: []byte{1}}
		l.Fill(first)
		l.Fill(second)
		if len(first.Runs) != 1 || first.Runs[0].Floor != 7 || first.Runs[0].First != 8 || len(second.Runs) > 0 {
			t.Errorf("the first ping carried %v, and the second %v", first.Runs, second.Runs)
		}
	}
}
