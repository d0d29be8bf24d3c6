package member

import (
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// lister is as much of an application as a replica needs to apply entries.
type lister struct {
	Application[string]
	bodies []string
}

func (*lister) Decode(payload []byte) (string, error)      { return string(payload), nil }
func (*lister) Advance(time.Duration, bool)                {}
func (l *lister) DefDeliver(m optdelivery.Message[string]) { l.bodies = append(l.bodies, m.Body) }

// Raft can refuse one entry and take the next. To deliver that one would lose the
// refused messages, which would then pass for duplicates.
func TestRunThatFollowsARefusedEntryWaitsForItsRepeat(t *testing.T) {
	app := new(lister)
	r := newReplica(app, offline[string]{app})
	for i, run := range []*wire.Run{
		{Sender: 1, First: 1, Messages: [][]byte{[]byte("a")}},
		{Sender: 1, First: 3, Floor: 1, Messages: [][]byte{[]byte("c")}},
		{Sender: 1, First: 2, Floor: 1, Messages: [][]byte{[]byte("b"), []byte("c")}},
	} {
		if err := r.apply(&raft.Log{Index: uint64(i + 1)}, &wire.Entry{Runs: []*wire.Run{run}}); err != nil {
			t.Fatal(err)
		}
	}
	if !slices.Equal(app.bodies, []string{"a", "b", "c"}) {
		t.Errorf("delivered %v", app.bodies)
	}
}
