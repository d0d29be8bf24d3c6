package member

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/core/history"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
	"github.com/optcommit/optcommit/optdelivery"
)

// Members' directories hold these bytes, so never change them to make a test pass.
const (
	entry1 = "0801100a3807"
	entry2 = "0802101e1a17090100000000000000100120142a036f6e652a0374776f2003380842290a20010000000000000000" +
		"000000000000000000000000000000000000000000000012056669727374"
	snapshot2 = "000000500802101e1804220d090100000000000000100218142a0e080512040807100a12040808101e32290a2001" +
		"0000000000000000000000000000000000000000000000000000000000000012056669727374"
	revocations1 = "080112290a20010000000000000000000000000000000000000000000000000000000000000012056669727374"
	sightings1   = "080112140a056d322f616111090000000000000018032004"
)

func unhex(text string) []byte {
	raw, _ := hex.DecodeString(text)
	return raw
}

func wantFirstRevoked(t *testing.T, list revocations) {
	t.Helper()
	if key := [32]byte{1}; len(list) != 1 || !bytes.Equal(list[0].Key, key[:]) || list[0].Holder != "first" {
		t.Errorf("the revocations are %v", list)
	}
}

func wantSwitched(t *testing.T, r *replica[string], floor int64) {
	t.Helper()
	wantFirstRevoked(t, r.revoked)
	reigns := history.Decode(&wire.History{Floor: floor, Reigns: []*wire.Reign{{Id: 7, Last: 10}, {Id: 8, Last: 30}}})
	senders := r.tracker.Snapshot()
	if r.version.Load() != 2 || r.index != 4 || r.stamp != 30 || !reflect.DeepEqual(r.history, reigns) ||
		!slices.Equal(senders, []optdelivery.Progress{{Sender: 1, Seq: 2, Stamp: 20}}) {
		t.Errorf("version %d at index %d and stamp %d, with %+v and %+v",
			r.version.Load(), r.index, r.stamp, r.history, senders)
	}
}

func TestLogThatSwitchesToVersion2StaysReadable(t *testing.T) {
	r := checkedReplica(t)
	for i, text := range []string{entry1, entry2} {
		l := &raft.Log{Index: uint64(3 + i), Data: unhex(text)}
		entry, err := parseEntry(l)
		if err == nil {
			err = r.apply(l, entry)
		}
		if err != nil || int(r.version.Load()) != i+1 {
			t.Fatalf("entry %d puts version %d in force: %v", i+1, r.version.Load(), err)
		}
	}
	wantSwitched(t, r, 0)
}

func TestSnapshotOfVersion2StaysReadable(t *testing.T) {
	r := checkedReplica(t)
	if err := r.Restore(io.NopCloser(bytes.NewReader(unhex(snapshot2)))); err != nil {
		t.Fatal(err)
	}
	wantSwitched(t, r, 5)
}

func TestRecordsOfVersion1StayReadableAndNewerOnesAreRefused(t *testing.T) {
	store, err := raftstore.Open(t.Context(), t.TempDir(), hclog.NewNullLogger())
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	err = errors.Join(
		store.Save("Revocations", unhex(revocations1)), store.Save("Sightings", unhex(sightings1)),
		store.Save("Restored/1", []byte("m1/bb m2")),
	)
	list, listErr := loadRevocations(store)
	seen, seenErr := loadSightings(store)
	if err := errors.Join(err, listErr, seenErr); err != nil {
		t.Fatal(err)
	}
	wantFirstRevoked(t, list)
	if s := seen.of("m2/aa"); len(seen.all) != 1 || s.GetRun() != 9 || s.GetTerm() != 3 || s.GetApplied() != 4 {
		t.Errorf("the sightings are %v", seen.all)
	}
	if _, err := readStart(store, "m1/bb"); err == nil || err.Error() != restoredError("m2").Error() {
		t.Errorf("a directory that was found to be an older copy gave %v", err)
	}

	err = errors.Join(
		store.Save("Revocations", wire.Append(nil, &wire.Revocations{Version: recordVersion + 1})),
		store.Save("Sightings", wire.Append(nil, &wire.Sightings{Version: recordVersion + 1})),
	)
	_, listErr = loadRevocations(store)
	_, seenErr = loadSightings(store)
	for _, got := range []error{listErr, seenErr} {
		if err != nil || got == nil || !strings.Contains(got.Error(), "has format version 2") {
			t.Errorf("a newer record gave %v, %v", got, err)
		}
	}
}
