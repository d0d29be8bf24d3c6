package member

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// stateless is an application of which a replica uses only these methods.
type stateless struct{ Application[string] }

func (stateless) Decode(payload []byte) (string, error) { return string(payload), nil }
func (stateless) Advance(time.Duration, bool)           {}
func (stateless) Snapshot() io.WriterTo                 { return strings.NewReader("") }
func (stateless) Restore(io.Reader) error               { return nil }

// orderCheck fails if time goes back, or a message is delivered twice.
type orderCheck struct {
	t     *testing.T
	stamp time.Duration
	last  map[optdelivery.Sender]uint64
}

func (*orderCheck) OptDeliver(optdelivery.Message[parcel[string]]) {}
func (*orderCheck) TakeBack() bool                                 { return false }

func (c *orderCheck) DefDeliver(m optdelivery.Message[parcel[string]]) {
	if m.Stamp < c.stamp || m.Seq <= c.last[m.Sender] {
		c.t.Fatalf("message %d at %v came after message %d at %v", m.Seq, m.Stamp, c.last[m.Sender], c.stamp)
	}
	c.stamp, c.last[m.Sender] = m.Stamp, m.Seq
}

func checkedReplica(t *testing.T) *replica[string] {
	return newReplica[string](stateless{}, &orderCheck{t: t, last: map[optdelivery.Sender]uint64{}})
}

func FuzzLogEntry(f *testing.F) {
	run := &wire.Run{Sender: 1, First: 1, Stamp: 5, Messages: [][]byte{{1}, {2}}}
	f.Add(
		wire.Append(
			nil,
			&wire.Entry{
				Version: wire.Newest, Stamp: 9,
				Runs: []*wire.Run{run, run, {Sender: 1, First: 9, Floor: 8, Messages: run.Messages}},
			},
		),
	)
	f.Add(wire.Append(nil, &wire.Entry{Version: wire.Newest, Stamp: int64(wire.GapLeap), Gap: true}))
	f.Add(wire.Append(nil, &wire.Entry{Version: wire.Newest + 1}))
	f.Fuzz(func(t *testing.T, data []byte) {
		l := &raft.Log{Index: 1, Data: data}
		if entry, err := parseEntry(l); err == nil {
			if err := checkedReplica(t).apply(l, entry); err != nil || entry.Version != wire.Newest {
				t.Fatalf("an entry of version %d was accepted, and applied with %v", entry.Version, err)
			}
		}
	})
}

func FuzzSnapshotHead(f *testing.F) {
	f.Add(
		wire.Append(
			nil,
			&wire.SnapshotHead{
				Version: wire.Newest, Stamp: 9, Index: 4,
				Senders: []*wire.Progress{{Sender: 2, Seq: 1}, {Sender: 1, Seq: 3, Stamp: 8}},
			},
		),
	)
	f.Add(wire.Append(nil, &wire.SnapshotHead{Version: wire.Newest + 1}))
	f.Fuzz(func(t *testing.T, head []byte) {
		first, second := checkedReplica(t), checkedReplica(t)
		frame := append([]byte{0, byte(len(head) >> 16), byte(len(head) >> 8), byte(len(head))}, head...)
		if first.Restore(io.NopCloser(bytes.NewReader(frame))) != nil {
			return
		}
		s, _ := first.Snapshot()
		err := second.Restore(io.NopCloser(bytes.NewReader(wire.AppendFrame(nil, s.(snapshot).head))))
		if err != nil || first.index != second.index || first.stamp != second.stamp ||
			!slices.Equal(first.tracker.Snapshot(), second.tracker.Snapshot()) {
			t.Fatalf("the replica changed on its second restore: %v", err)
		}
	})
}
