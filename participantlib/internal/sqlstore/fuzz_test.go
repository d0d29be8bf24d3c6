package sqlstore

import (
	"testing"

	"github.com/optcommit/optcommit/participantlib"
)

// Recovery finishes what it takes for its own, so only an exact name may pass.
func FuzzParseName(f *testing.F) {
	s := Settings{Participant: "bank"}
	id := participantlib.BranchID{Txn: participantlib.ID{0: 0xab}, Nonce: 0xcd}
	f.Add(s.Name(id), id.Nonce)
	f.Add(Settings{Participant: "bank2"}.Name(id), uint64(0))
	f.Add(s.Name(id)+"'; --", uint64(1<<63))
	f.Fuzz(func(t *testing.T, name string, nonce uint64) {
		for _, found := range parseAll([]string{name}, s.Prefix()) {
			if s.Name(found) != name {
				t.Fatalf("%q was taken for %q", name, s.Name(found))
			}
		}
		if own := s.Name(participantlib.BranchID{Txn: id.Txn, Nonce: nonce}); !s.IsName(own) {
			t.Fatalf("%q is not recognized", own)
		}
	})
}
