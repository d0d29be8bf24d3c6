package checker

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

// The file has every field of version 2, and must never change.
func TestSecondFormatStaysReadable(t *testing.T) {
	text, err := os.ReadFile("testdata/v2.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	want := &History{
		Txns: []Txn{
			answered(attempt("a", Committed, 1, 2, remove("x", "z")), Unknown, Committed),
			attempt("b", Aborted, 3, 4, found("x", "a"), absent("y")),
		},
		Answers: []Answer{
			{"m1", 5, "a", SaidOptCommitted, []uint64{8, 9}},
			{"m1", 6, "a", SaidCommitted, nil},
			{"m2", 7, "b", SaidAborted, nil},
			{"m2", 8, "b", SaidForgotten, nil},
		},
		Final:      []Version{{Key{"s", "x"}, "a", 5}},
		InDoubt:    map[string]int{"s": 1},
		Members:    []Member{{"m1", 7, "aa", 2}},
		Unfinished: true,
	}
	if got, err := Load(bytes.NewReader(text)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("loaded %+v, %v", got, err)
	}
	path := filepath.Join(t.TempDir(), "history")
	err = want.Save(path, []Violation{{Phantom, []string{"b"}, "text"}})
	if saved, _ := os.ReadFile(path); err != nil || !bytes.Equal(saved, text) {
		t.Errorf("saved %s, %v", saved, err)
	}
}
