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
