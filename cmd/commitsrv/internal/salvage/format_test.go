package salvage

import (
	"bytes"
	"maps"
	"path/filepath"
	"testing"
)

// The file has every kind of line and every ground of version 1, and must never change.
func TestJournalOfVersion1StaysReadable(t *testing.T) {
	want := map[Subject]Fact{
		subject("T"):   {true, ByBranch, ""},
		subject("Ta1"): {true, ByMark, "a"},
		subject("Tb1"): {true, ByTransaction, "b"},
		subject("Ua1"): {true, ByBorrower, "a"},
		subject("V"):   {false, ByOperator, ""},
		subject("Wb2"): {false, ByLender, "b"},
	}
	j, err := readJournal("testdata/v1.journal")
	if err != nil || !maps.Equal(j.facts, want) {
		t.Fatalf("read %+v, %v", j, err)
	}
	again := &journal{path: filepath.Join(t.TempDir(), "journal")}
	if err := again.save(want); err != nil || !bytes.Equal(again.text, j.text) {
		t.Errorf("saved %s, %v", again.text, err)
	}
}
