package sender

import (
	"testing"

	"github.com/optcommit/optcommit/internal/wire"
)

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
