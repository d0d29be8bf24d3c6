package participantlib

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

func FuzzDecodeTokenAndReceipt(f *testing.F) {
	id := txn.ID{27: 1}
	for _, m := range []wire.Message{
		&wire.Token{Txn: id[:], Started: 5, Call: 7},
		&wire.Receipt{
			Txn: id[:], Call: 7, Failure: txn.Conflict,
			Branches: txn.EncodeBranches([]txn.Branch{{Participant: "bank", Nonce: 1, Process: 2}}),
		},
	} {
		f.Add(wire.Append(nil, m))
		f.Add([]byte(" " + encodeText(m) + "\r\n"))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, text := range []string{string(data), textPrefix + base64.RawURLEncoding.EncodeToString(data)} {
			for _, pair := range [][2]wire.Message{{new(wire.Token), new(wire.Token)}, {new(wire.Receipt), new(wire.Receipt)}} {
				if err := decodeText("text", text, pair[0]); err != nil {
					if strings.HasPrefix(text, textPrefix) && len(text) > 20 && strings.Contains(err.Error(), text[len(textPrefix):]) {
						t.Fatalf("the error shows the secret: %v", err)
					}
					continue
				}
				again := encodeText(pair[0])
				if len(again) > maxText {
					continue
				}
				if err := decodeText(
					"text",
					again,
					pair[1],
				); err != nil ||
					!bytes.Equal(wire.Append(nil, pair[0]), wire.Append(nil, pair[1])) {
					t.Fatalf("%q changed on its second reading: %v", text, err)
				}
			}
		}
	})
}

func FuzzParseLabel(f *testing.F) {
	const labelFormat = "optcommit/1 cluster=%016x store=%016x participant=%s"
	f.Add(fmt.Sprintf(labelFormat, 1, 2, "bank"), uint64(2))
	f.Add(fmt.Sprintf(labelFormat, 3, 2, "shop"), uint64(1<<63))
	f.Add("optcommit/2 cluster=1", uint64(0))
	f.Fuzz(func(t *testing.T, label string, store uint64) {
		if got, err := parseLabel(fmt.Sprintf(labelFormat, 1, store, "bank"), 1, "bank"); err != nil || got != store {
			t.Fatalf("store %x was read as %x, %v", store, got, err)
		}
		if _, err := parseLabel(label, 1, "bank"); err != nil {
			return
		}
		_, otherCluster := parseLabel(label, 2, "bank")
		_, otherName := parseLabel(label, 1, "ban")
		if otherCluster == nil || otherName == nil {
			t.Fatalf("%q fits two participants", label)
		}
	})
}
