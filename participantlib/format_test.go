package participantlib

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/history"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// These have every field that came with hints. Released programs send such text, so never
// change it to make a test pass.
const (
	hintedID    = "000000000000000100000000ea60abc0648df9a00102030405060708"
	hintedToken = "oc1.ChwAAAAAAAAAAQAAAADqYKvAZI35oAECAwQFBgcIEAUZBwAAAAAAAAAhCQAAAAAAAAAqGQoFc3RvY2sRCwAAAAAA" +
		"AAAZFQAAAAAAAAAqGQoFc3RvY2sRDAAAAAAAAAAZFQAAAAAAAAAqGAoEYmFuaxENAAAAAAAAABkWAAAAAAAAADIPEAEZ" +
		"vf0UizYA7LogASgBMgQIARACMgA6EAMAAAAAAAAABAAAAAAAAABAAg"
	hintedReceipt = "oc1.ChwAAAAAAAAAAQAAAADqYKvAZI35oAECAwQFBgcIEQcAAAAAAAAAGhkKBXN0b2NrEQsAAAAAAAAAGRUAAAAAAAAA" +
		"GhkKBXN0b2NrEQwAAAAAAAAAGRUAAAAAAAAAGhgKBGJhbmsRDQAAAAAAAAAZFgAAAAAAAAAgAyoPEAEZvf0UizYA7Log" +
		"ASgBKgQIARACKgAwAToEYmFua0ABSgVzdG9jaw"
)

func wantHintedEntries(t *testing.T, got []entry) {
	t.Helper()
	want := []entry{
		{
			Branch: txn.Branch{Participant: "stock", Nonce: 11, Process: 21},
			done:   true, early: true, sharing: required, peer: peerDigest("stock-1:8080"),
		},
		{Branch: txn.Branch{Participant: "stock", Nonce: 12, Process: 21}, tally: true, sharing: independent},
		{Branch: txn.Branch{Participant: "bank", Nonce: 13, Process: 22}, sharing: unchecked},
	}
	if !slices.Equal(got, want) {
		t.Errorf("the entries are %+v, want %+v", got, want)
	}
}

func TestTokenWithAHintStaysReadable(t *testing.T) {
	tx, err := (&Client{cluster: 1}).guestOf(hintedToken)
	if err != nil {
		t.Fatal(err)
	}
	wantHintedEntries(t, tx.inherited)
	if tx.id.String() != hintedID || tx.started != 5 || tx.initiator != 9 || tx.hint != Last ||
		len(tx.path) != 2 || tx.path[0] != (branch.Visit{Call: 3, Try: 4}) || tx.path[1].Call != 7 {
		t.Errorf("got %+v", tx)
	}
	// Stores keep the ID with each prepared branch.
	origin := history.Position{Reign: 0xabc, Stamp: 50 * time.Second}
	if tx.id.Deadline() != time.Minute || tx.id.Origin() != origin {
		t.Errorf("the ID has the deadline %v and the origin %+v", tx.id.Deadline(), tx.id.Origin())
	}
}

func TestReceiptForAHintStaysReadable(t *testing.T) {
	r := new(wire.Receipt)
	if err := decodeText("receipt", hintedReceipt, r); err != nil {
		t.Fatal(err)
	}
	entries, err := decodeEntries(r.Branches, r.Notes)
	wantHintedEntries(t, entries)
	if id, _ := txn.DecodeID(r.Txn); err != nil || id.String() != hintedID || r.Call != 7 || r.Failure != txn.Refused ||
		!r.BorrowedNothing || r.Split != "bank" || !r.Closed || r.AfterDone != "stock" {
		t.Errorf("got %v, %v", r, err)
	}
	if r.Branches, r.Notes = encodeEntries(entries); encodeText(r) != hintedReceipt {
		t.Errorf("it is written as %s", encodeText(r))
	}
}

func TestTokenAndReceiptOfANewerVersionAreRefused(t *testing.T) {
	_, token := (&Client{cluster: 1}).guestOf("oc2" + hintedToken[3:])
	for _, err := range []error{token, new(Tx).AddReceipt("oc2" + hintedReceipt[3:])} {
		if err == nil || !strings.Contains(err.Error(), "newer version") {
			t.Errorf("got %v", err)
		}
	}
}
