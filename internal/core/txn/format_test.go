package txn

import (
	"encoding/hex"
	"reflect"
	"testing"
)

// Logs hold these bytes, so never change them to make a test pass.
const (
	earlyVote2 = "080a121c610000000000000000000000000000000000000000000000000000001a150a0170110100000000000000" +
		"190200000000000000290100000000000000310500000000000000380140014a270a1c6c00000000000000000000" +
		"0000000000000000000000000000000000110600000000000000"
	lastVote2 = "0801121c610000000000000000000000000000000000000000000000000000001a150a0170110100000000000000" +
		"1902000000000000001a150a01711103000000000000001904000000000000002903000000000000003105000000" +
		"000000003801790700000000000000"
	lastCommit2 = "0802121c610000000000000000000000000000000000000000000000000000001a150a0170110100000000000000" +
		"1902000000000000001a150a0171110300000000000000190400000000000000790700000000000000"
	lastAbort2 = "0803121c61000000000000000000000000000000000000000000000000000000500e790700000000000000"
)

func TestCommandsOfVersion2KeepTheirBytes(t *testing.T) {
	id, list := ID{'a'}, []Branch{{"p", 1, 2}, {"q", 3, 4}}
	for text, want := range map[string]*Command{
		earlyVote2: {
			Op: OpEarlyVote, Txn: id, Branches: list[:1], Participant: "p", Nonce: 1, Store: 5, Wrote: true,
			Lends: true, Refs: []Ref{{ID{'l'}, 6}},
		},
		lastVote2: {
			Op: OpVote, Txn: id, Branches: list, Participant: "q", Nonce: 3, Store: 5, Wrote: true, Initiator: 7,
		},
		lastCommit2: {Op: OpCommit, Txn: id, Branches: list, Initiator: 7},
		lastAbort2:  {Op: OpAbort, Txn: id, Reason: StoreBehind, Initiator: 7},
	} {
		raw, _ := hex.DecodeString(text)
		got, err := DecodeCommand(raw)
		if err != nil || !reflect.DeepEqual(got, want) || got.Version() != 2 || string(want.Encode()) != string(raw) {
			t.Errorf("%+v is read as %+v, %v, and written as %x", want, got, err, want.Encode())
		}
	}
}
