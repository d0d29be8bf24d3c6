package decide

import (
	"bytes"
	"encoding/binary"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

func image(m *Machine) []byte {
	var b bytes.Buffer
	_, _ = m.Snapshot().WriteTo(&b)
	return b.Bytes()
}

func reloaded(t *testing.T, m *Machine) *Machine {
	t.Helper()
	twin, err := Restore(bytes.NewReader(image(m)))
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(image(twin), image(m)) {
		t.Fatal("the state changed on its way through a snapshot")
	}
	return twin
}

// A step is a byte of time, in tenths of a second, a byte of length, and a command.
func steps(data []byte, each func(wait time.Duration, c *txn.Command)) {
	for len(data) >= 2 {
		end := min(len(data), 2+int(data[1]))
		if c, err := txn.DecodeCommand(data[2:end]); err == nil {
			each(time.Duration(data[0])*100*time.Millisecond, c)
		}
		data = data[end:]
	}
}

func FuzzCommands(f *testing.F) {
	for _, s := range playScripts(f) {
		for _, log := range s.logs {
			f.Add(log)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, twin := New(), New()
		opt := m.Optimistic()
		var now time.Duration
		said := map[txn.ID]txn.Verdict{}
		check := func(id txn.ID, v txn.Verdict) {
			before := said[id]
			if before == txn.OptCommitted && v == txn.Pending {
				return
			}
			if before != txn.Pending && v != before && v != txn.Forgotten && (before != txn.OptCommitted || v != txn.Committed) {
				t.Fatalf("%s was %v, and is now %v", id, before, v)
			}
			said[id] = v
		}
		steps(data, func(wait time.Duration, c *txn.Command) {
			// A server admits the IDs of its own cluster only.
			clear(c.Txn[:8])
			for i := range c.Refs {
				clear(c.Refs[i].Txn[:8])
			}
			now += wait
			for _, e := range opt.Apply(now, 1, c) {
				if e.Prepare == nil {
					check(e.Txn, e.Verdict)
				}
			}
			for _, e := range m.Apply(now, 1, c) {
				if check(e.Txn, e.Verdict); e.Decided {
					opt.Confirm(e.Txn)
				}
			}
			for id := range said {
				check(id, m.Answer(id).Verdict)
			}
			twin = reloaded(t, twin)
			twin.Apply(now, 1, c)
		})
		if !bytes.Equal(image(twin), image(m)) {
			t.Fatal("a member that restores snapshots has another state")
		}
	})
}

// Whatever Restore accepts can be used, and written again.
func FuzzRestore(f *testing.F) {
	for _, s := range playScripts(f) {
		for _, state := range s.images {
			f.Add(state)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for rest := data; len(rest) >= 4; {
			size := int64(binary.BigEndian.Uint32(rest))
			if size > int64(len(rest)-4) {
				data = data[:len(data)-len(rest)] // it would only allocate, and find the end
				break
			}
			rest = rest[4+size:]
		}
		m, err := Restore(bytes.NewReader(data))
		if err != nil {
			return
		}
		now := m.Summary().Now
		m.Optimistic().Overdue(now+time.Second,
			Patience{VoteTimeout: time.Second, Connected: func(txn.Process) bool { return false }})
		for _, u := range m.Unfinished(0) {
			m.Answer(u.ID)
			m.Apply(now, 1, &txn.Command{Op: txn.OpAbort, Txn: u.ID, Reason: txn.Requested})
		}
		reloaded(t, m).Advance(now + time.Hour)
	})
}

func TestRestoreRefusesWhatItCannotRead(t *testing.T) {
	whole := image(playScripts(t)[0].decided)
	for n := range whole {
		if _, err := Restore(io.LimitReader(bytes.NewReader(whole), int64(n))); err == nil {
			t.Fatalf("accepted the first %d of %d bytes", n, len(whole))
		}
	}
	newer := wire.AppendFrame(nil, &wire.StatePart{Head: &wire.StateHead{Version: stateVersion + 1}, End: true})
	if _, err := Restore(bytes.NewReader(newer)); err == nil || !strings.Contains(err.Error(), "format version 3") {
		t.Errorf("a newer format: %v", err)
	}
}
