package multicast_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
)

// smallDisk is full after a number of writes.
type smallDisk struct{ room atomic.Int64 }

func (d *smallDisk) Write(_ string, _ bool, write func() error) error {
	if d.room.Add(-1) < 0 {
		return syscall.ENOSPC
	}
	return write()
}

// stopped returns why member i did not start, or waits for why it stopped.
func (g *group) stopped(i int, startErr error) error {
	g.t.Helper()
	if startErr != nil {
		return startErr
	}
	m := g.journals[i].member
	select {
	case <-m.Done():
	case <-time.After(patience):
		g.t.Fatalf("%s has not stopped: %+v", nameOf(i), m.Status())
	}
	g.kill(i)
	return m.Err()
}

// The first writes are those of founding, elections and the first entries.
func TestDiskThatFillsAtAnyWriteStopsTheMemberCleanly(t *testing.T) {
	for _, size := range []int{1, 3} {
		for room := range int64(12) {
			t.Run(fmt.Sprintf("%d members, %d writes", size, room), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					g, disk := newGroup(t, size), new(smallDisk)
					disk.room.Store(room)
					for i := 1; i < size; i++ {
						must(t, g.start(t.Context(), i))
					}
					if err := g.stopped(0, g.start(boltfile.WithDisk(t.Context(), disk), 0)); !errors.Is(err, syscall.ENOSPC) {
						t.Errorf("the member stopped with %v", err)
					}
					must(t, g.start(t.Context(), 0))
					s, _ := g.dial()
					must(t, send(g.ctx(), s, "m"))
					g.agreed(1)
				})
			})
		}
	}
}

// withHistory leaves member 0 stopped, with a snapshot and entries after it.
func withHistory(t *testing.T, g *group) {
	s, _ := g.dial()
	for range 40 {
		must(t, send(g.ctx(), s, "early"))
	}
	time.Sleep(200 * time.Millisecond)
	must(t, send(g.ctx(), s, "needle"))
	g.kill(0)
}

func TestMemberWithADamagedFileRefusesToStart(t *testing.T) {
	for _, c := range []struct{ what, pattern, old, new string }{
		{"log entry", raftstore.FileName, "needle", "needlf"},
		{"name of the vote", raftstore.FileName, "LastVoteCand", "LastVoteCanf"},
		{"birth record", raftstore.FileName, "m1/", "m3/"},
		{"snapshot", "snapshots/*/state.bin", "early", "earlx"},
		{"snapshot's members", "snapshots/*/meta.json", "7001", "7003"},
	} {
		t.Run(c.what, func(t *testing.T) {
			inGroup(t, 1, func(t *testing.T, g *group) {
				withHistory(t, g)
				paths, _ := filepath.Glob(filepath.Join(g.dirOf(0), c.pattern))
				if len(paths) != 1 {
					t.Fatalf("found %v", paths)
				}
				sound, err := os.ReadFile(paths[0])
				must(t, err)
				sound = sound[:min(len(sound), 1<<20)] // the rest was never written
				must(t, os.WriteFile(paths[0], bytes.ReplaceAll(sound, []byte(c.old), []byte(c.new)), 0o600))
				err = g.start(t.Context(), 0)
				wantText(t, err, g.dirOf(0))
				wantText(t, err, "data is damaged")

				must(t, os.WriteFile(paths[0], sound, 0o600))
				must(t, g.start(t.Context(), 0))
				g.agreed(41)
			})
		})
	}
}

func TestNewerFormatStopsTheMemberByName(t *testing.T) {
	for what, write := range map[string]func(s *raftstore.Store, last *raft.Log) error{
		"the data directory": func(s *raftstore.Store, _ *raft.Log) error {
			return s.Save("Birth", wire.Append(nil, &wire.Birth{Version: 3}))
		},
		"a log entry": func(s *raftstore.Store, last *raft.Log) error {
			return s.StoreLog(&raft.Log{Index: last.Index + 1, Term: last.Term, Data: wire.Append(nil, &wire.Entry{Version: 3})})
		},
		"the snapshot": func(s *raftstore.Store, last *raft.Log) error {
			_, trans := raft.NewInmemTransport("")
			sink, err := s.Snapshots.Create(1, last.Index, last.Term, raft.Configuration{}, 1, trans)
			if err != nil {
				return err
			}
			_, err = sink.Write(wire.AppendFrame(nil, &wire.SnapshotHead{Version: 3}))
			return errors.Join(err, sink.Close())
		},
	} {
		t.Run(what, func(t *testing.T) {
			inGroup(t, 1, func(t *testing.T, g *group) {
				withHistory(t, g)
				store, err := raftstore.Open(t.Context(), g.dirOf(0), hclog.NewNullLogger())
				must(t, err)
				var last raft.Log
				index, err := store.LastIndex()
				must(t, errors.Join(err, store.Read(index, &last), write(store, &last), store.Close()))
				wantText(t, g.stopped(0, g.start(t.Context(), 0)), what+" has format version 3")
			})
		})
	}
}
