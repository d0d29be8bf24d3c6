package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

var everyByte = flag.Bool("every-byte", false, "damage every byte of the file in turn, not a sample")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) (*Store, error) {
	return Open(t.Context(), dir, hclog.NewNullLogger())
}

// scratch prefers memory, since these tests open a store thousands of times.
func scratch(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "optcommit-raftstore-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return dir
}

func entry(index uint64) *raft.Log {
	return &raft.Log{Index: index, Term: 2, Data: bytes.Repeat([]byte{byte(index)}, 150)}
}

func takeSnapshot(t *testing.T, s *Store, index uint64) {
	_, trans := raft.NewInmemTransport("")
	sink, err := s.Snapshots.Create(1, index, 2,
		raft.Configuration{Servers: []raft.Server{{ID: "m1", Address: "here:1"}}}, 1, trans)
	must(t, err)
	_, err = sink.Write([]byte("the state"))
	must(t, errors.Join(err, sink.Close()))
}

// used returns a directory as a member leaves it, with outdated pages in its file.
func used(t *testing.T, last uint64) string {
	dir := scratch(t)
	s, err := open(t, dir)
	must(t, err)
	must(
		t,
		errors.Join(s.SetUint64([]byte("CurrentTerm"), 2), s.SetUint64([]byte("LastVoteTerm"), 2),
			s.Set([]byte("LastVoteCand"), []byte("m2"))),
	)
	for i := uint64(1); i <= last; i++ {
		must(t, s.StoreLog(entry(i)))
		if i == 20 {
			takeSnapshot(t, s, i)
			must(t, s.DeleteRange(1, 10))
		}
	}
	must(t, s.Close())
	return dir
}

// contents opens dir, and returns all that Raft can learn from it.
func contents(t *testing.T, dir string) (string, error) {
	s, err := open(t, dir)
	if err != nil {
		return "", err
	}
	defer func() { must(t, s.Close()) }()
	var all strings.Builder
	for _, key := range []string{"CurrentTerm", "LastVoteTerm", "LastVoteCand"} {
		fmt.Fprintf(&all, "%s=%x ", key, s.Load(key))
	}
	first, firstErr := s.FirstIndex()
	last, lastErr := s.LastIndex()
	list, err := s.Snapshots.List()
	must(t, errors.Join(firstErr, lastErr, err))
	fmt.Fprintf(&all, "log %d to %d ", first, last)
	for _, listed := range list {
		meta, r, err := s.Snapshots.Open(listed.ID)
		if err != nil {
			return "", err
		}
		state, err := io.ReadAll(r)
		must(t, errors.Join(err, r.Close()))
		fmt.Fprintln(&all, meta.Version, meta.Index, meta.Term, meta.Size, meta.Configuration, meta.ConfigurationIndex,
			string(state))
	}
	for i := max(first, 1); i <= last; i++ {
		var l raft.Log
		if err := s.Read(i, &l); !errors.Is(err, raft.ErrLogNotFound) {
			must(t, err)
			fmt.Fprintf(&all, "%d %d %d %x\n", l.Index, l.Term, l.Type, boltfile.Sum(l.Data))
		}
	}
	return all.String(), nil
}

// flipEach damages one bit of the file at a time.
func flipEach(t *testing.T, dir, path string, bits func(image []byte, offset int) byte) {
	want, err := contents(t, dir)
	must(t, err)
	image, err := os.ReadFile(path)
	must(t, err)
	if filepath.Base(path) == FileName { // most of it has never been written
		page := os.Getpagesize()
		image = image[:(len(bytes.TrimRight(image, "\x00"))/page+1)*page]
	}
	witness, err := os.ReadFile(filepath.Join(dir, witnessName))
	must(t, err)
	var refused, harmless int
	for offset := range image {
		for bit, wanted := byte(1), bits(image, offset); bit != 0; bit <<= 1 {
			if wanted&bit == 0 {
				continue
			}
			image[offset] ^= bit
			must(t, os.WriteFile(path, image, 0o600))
			if filepath.Base(path) == FileName { // each opening moves both on
				must(t, os.WriteFile(filepath.Join(dir, witnessName), witness, 0o600))
			}
			image[offset] ^= bit
			switch got, err := contents(t, dir); {
			case errors.Is(err, boltfile.ErrDamaged) && strings.Contains(err.Error(), dir):
				refused++
			case err != nil:
				t.Errorf("byte %d, bit %#x: the error does not name the damage and the place: %v", offset, bit, err)
			case got != want:
				t.Errorf("byte %d, bit %#x: the store opened, and holds something else: %.120s", offset, bit, got)
			default:
				harmless++
			}
		}
	}
	t.Logf("%d flips refused, %d harmless", refused, harmless)
	if refused == 0 || harmless == 0 && filepath.Base(path) == FileName {
		t.Error("no flip hit anything, or even unused bytes count as damage")
	}
}

func TestFlippedBitInTheLogFileIsRefusedOrHarmless(t *testing.T) {
	dir, page := used(t, 60), os.Getpagesize()
	flipEach(t, dir, filepath.Join(dir, FileName), func(image []byte, offset int) byte {
		within := offset % page
		switch {
		case within < 160 && image[offset] != 0 && uint64(image[offset]) < uint64(len(image)/page):
			return 0x0f // perhaps a count, or a page's number: an outdated page has valid entries too
		case *everyByte || offset%61 == 0 || within < 160 && image[offset] != 0:
			return 1 << (offset % 7)
		}
		return 0
	})
}

func snapshotFile(t *testing.T, dir, name string) string {
	found, err := filepath.Glob(filepath.Join(dir, "snapshots", "*", name))
	if err != nil || len(found) != 1 {
		t.Fatalf("found %v: %v", found, err)
	}
	return found[0]
}

// installed is a follower's directory with a snapshot and no log.
func installed(t *testing.T) string {
	dir := used(t, 5)
	s, err := open(t, dir)
	must(t, err)
	takeSnapshot(t, s, 100)
	must(t, s.Close())
	return dir
}

func TestFlippedBitInASnapshotIsRefusedOrHarmless(t *testing.T) {
	for _, name := range []string{"state.bin", "meta.json"} {
		t.Run(name, func(t *testing.T) {
			dir := installed(t)
			flipEach(t, dir, snapshotFile(t, dir, name), func([]byte, int) byte { return 0x01 })
		})
	}
}

func TestMissingOrShortFileIsRefused(t *testing.T) {
	for name, harm := range map[string]func(t *testing.T, dir string) error{
		"no snapshot":    func(_ *testing.T, dir string) error { return os.RemoveAll(filepath.Join(dir, "snapshots")) },
		"short snapshot": func(t *testing.T, dir string) error { return os.Truncate(snapshotFile(t, dir, "state.bin"), 6) },
		"short log": func(_ *testing.T, dir string) error {
			return os.Truncate(filepath.Join(dir, FileName), int64(3*os.Getpagesize()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := installed(t)
			must(t, harm(t, dir))
			if _, err := open(t, dir); !errors.Is(err, boltfile.ErrDamaged) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestDamageToAnOpenFileIsReported(t *testing.T) {
	dir := used(t, 30)
	s, err := open(t, dir)
	must(t, err)
	defer s.Close()
	var failure error
	s.Failed = func(err error) { failure = err }
	must(t, s.StoreLog(entry(31)))
	image, err := os.ReadFile(s.path)
	must(t, err)
	f, err := os.OpenFile(s.path, os.O_WRONLY, 0)
	must(t, err)
	defer f.Close()

	_, err = f.WriteAt(bytes.ReplaceAll(image[:1<<16], entry(15).Data, entry(16).Data), 0)
	must(t, err)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		t.Errorf("Raft was left to go on, with %v", s.GetLog(15, new(raft.Log)))
	}()
	<-ended
	if !errors.Is(failure, boltfile.ErrDamaged) {
		t.Errorf("reading a changed entry reported %v", failure)
	}

	// Without its newer meta page, bbolt goes back by one write.
	const transactionAt = 64
	newer := os.Getpagesize()
	if binary.NativeEndian.Uint64(image[transactionAt:]) > binary.NativeEndian.Uint64(image[newer+transactionAt:]) {
		newer = 0
	}
	_, err = f.WriteAt([]byte("oops"), int64(newer+16))
	must(t, err)
	if err := s.StoreLog(entry(32)); !errors.Is(err, boltfile.ErrDamaged) {
		t.Errorf("a write on top of a lost one returned %v", err)
	}
}

func TestLogKeepsWhatRaftLeavesInIt(t *testing.T) {
	dir := used(t, 3*compactStep)
	for _, c := range []struct {
		change func(*Store) error
		want   string
	}{
		{func(s *Store) error { takeSnapshot(t, s, 700); return s.DeleteRange(11, 600) }, "log 601 to 768 "},
		{func(s *Store) error { return s.DeleteRange(750, 768) }, "log 601 to 749 "},
		{func(s *Store) error { return s.StoreLogs([]*raft.Log{entry(749), entry(750)}) }, "log 601 to 750 "},
		{func(s *Store) error { takeSnapshot(t, s, 900); return s.StoreLog(entry(901)) }, "log 901 to 901 "},
		{func(s *Store) error { return s.DeleteRange(0, 901) }, "log 0 to 0 "},
	} {
		s, err := open(t, dir)
		must(t, err)
		must(t, errors.Join(c.change(s), s.Close()))
		if got, err := contents(t, dir); err != nil || !strings.Contains(got, c.want) {
			t.Fatalf("got %.120s, %v; want %s", got, err, c.want)
		}
	}
}

func TestEntriesThatASnapshotMayHaveOverruledAreDropped(t *testing.T) {
	for _, c := range []struct {
		name                  string
		last, term, wantFirst uint64
	}{
		{"the log leads to the snapshot", 15, 2, 1},
		{"the log conflicts with it", 15, 1, 11},
		{"the log ends before it", 5, 2, 0},
	} {
		for _, crash := range []bool{false, true} {
			t.Run(fmt.Sprint(c.name, ", crash ", crash), func(t *testing.T) {
				dir := scratch(t)
				s, err := open(t, dir)
				must(t, err)
				for i := range c.last {
					must(t, s.Log.StoreLog(&raft.Log{Index: i + 1, Term: c.term}))
				}
				if crash { // just after the snapshot is in place
					s.writer = func(func() error) error { return io.ErrClosedPipe }
				}
				_, trans := raft.NewInmemTransport("")
				sink, err := s.Snapshots.Create(1, 10, 2, raft.Configuration{}, 1, trans)
				must(t, err)
				if err = sink.Close(); crash {
					must(t, s.Close())
					s, err = open(t, dir)
				}
				must(t, err)
				defer s.Close()
				first, err := s.FirstIndex()
				must(t, err)
				if kept := s.Log.GetLog(3, new(raft.Log)) == nil; first != c.wantFirst || kept != (first == 1) ||
					s.Covered() != 10 {
					t.Errorf("the log starts at %d, entry 3 is served: %v, and %d are covered", first, kept, s.Covered())
				}
			})
		}
	}
}

func TestDirectoryInUseIsRefused(t *testing.T) {
	dir := used(t, 1)
	s, err := open(t, dir)
	must(t, err)
	defer s.Close()
	if _, err := open(t, dir); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("got %v", err)
	}
}

func TestNewerFileFormatIsRefusedByName(t *testing.T) {
	dir := used(t, 1)
	must(t, os.WriteFile(filepath.Join(dir, witnessName), boltfile.Seal([]byte(witnessName), []byte{0, 0, 0, 2}), 0o600))
	if _, err := open(t, dir); err == nil || !strings.Contains(err.Error(), "format version 2") {
		t.Errorf("got %v", err)
	}
}

func TestWitnessThatACrashLeftBehindIsNoDamage(t *testing.T) {
	dir := used(t, 30)
	path := filepath.Join(dir, witnessName)
	old, err := os.ReadFile(path)
	must(t, err)
	s, err := open(t, dir)
	must(t, err)
	must(t, errors.Join(s.StoreLog(entry(31)), s.Close()))
	want, err := contents(t, dir)
	must(t, err)
	for _, witness := range [][]byte{old, old[:9], nil} {
		must(t, os.WriteFile(path, witness, 0o600))
		if got, err := contents(t, dir); got != want || err != nil {
			t.Errorf("with a witness of %d bytes: %v", len(witness), err)
		}
	}
}
