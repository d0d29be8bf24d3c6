package checker

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

func read(key, saw string) Access  { return Access{Key: Key{"s", key}, Saw: saw} }
func write(key, saw string) Access { return Access{Key: Key{"s", key}, Saw: saw, Wrote: true} }

func attempt(id string, o Outcome, start, end time.Duration, accesses ...Access) Txn {
	return Txn{ID: id, Outcome: o, Start: start, End: end, Accesses: accesses}
}

func answered(t Txn, answers ...Outcome) Txn {
	t.Answers = answers
	return t
}

// history takes the final state as "key=writer ...".
func history(final string, txns ...Txn) *History {
	h := &History{Txns: txns}
	for _, pair := range strings.Fields(final) {
		key, writer, _ := strings.Cut(pair, "=")
		h.Final = append(h.Final, Version{Key: Key{"s", key}, Writer: writer})
	}
	return h
}

func TestVerdicts(t *testing.T) {
	x, y := write("x", ""), write("y", "")
	for name, tc := range map[string]struct {
		h    *History
		want string // each violation's kind and sorted transactions
	}{
		"serial": {
			history("x=b y=a", attempt("a", Committed, 0, 1, x, y), attempt("b", Committed, 2, 3, write("x", "a"))), "",
		},
		"borrower reported before lender": {
			history("x=b", attempt("a", Committed, 0, 9, x), attempt("b", Committed, 2, 3, write("x", "a"))), "",
		},
		"cascading abort": {
			history("", attempt("a", Aborted, 0, 1, x), attempt("b", Aborted, 0, 1, write("x", "a"))), "",
		},
		"unknown without effect": {history("", attempt("a", Unknown, 0, 1, x, y)), ""},
		"unknown takes effect late": {
			history("x=a", attempt("a", Unknown, 0, 1, x), attempt("b", Committed, 2, 3, read("x", ""))), "",
		},
		"equal times are concurrent": {
			history("x=a", attempt("a", Committed, 0, 1, x), attempt("b", Committed, 1, 1, read("x", ""))), "",
		},
		"forgotten contradicts nothing": {
			history("x=a", answered(attempt("a", Committed, 0, 1, x), Unknown, Committed)), "",
		},

		"outcome changes":  {history("x=a", answered(attempt("a", Committed, 0, 1, x), Aborted)), "two-outcomes a"},
		"answers disagree": {history("", answered(attempt("a", Unknown, 0, 1, x), Aborted, Committed)), "two-outcomes a"},
		"half a commit":    {history("x=a", attempt("a", Committed, 0, 1, x, y)), "lost-commit a"},
		"answered commit":  {history("", answered(attempt("a", Unknown, 0, 1, x), Committed)), "lost-commit a"},
		"lost update": {
			history("x=b", attempt("a", Committed, 0, 3, x), attempt("b", Committed, 0, 3, x)), "lost-commit a",
		},
		"applied out of turn": {
			history("x=a", attempt("a", Committed, 0, 3, x), attempt("b", Committed, 0, 3, write("x", "a"))), "lost-commit b",
		},
		"read of an abort": {
			history("", attempt("a", Aborted, 0, 1, x), attempt("b", Committed, 0, 1, read("x", "a"))), "aborted-read a b",
		},
		"read of a stranger": {history("", attempt("b", Committed, 0, 1, read("x", "a"))), "aborted-read a b"},
		"abort stored":       {history("x=a", attempt("a", Aborted, 0, 1, x)), "aborted-stored a"},
		"write misplaced":    {history("x=a y=a", attempt("a", Committed, 0, 1, x)), "aborted-stored a"},
		"half an unknown":    {history("x=a", attempt("a", Unknown, 0, 1, x, y)), "not-atomic a"},
		"unknown only seen": {
			history("", attempt("a", Unknown, 0, 1, x), attempt("b", Committed, 0, 1, read("x", "a"))), "not-atomic a",
		},
		"unknown on an abort": {
			history("x=b", attempt("a", Aborted, 0, 1, x), attempt("b", Unknown, 0, 1, write("x", "a"))), "aborted-read a b",
		},
		"write skew": {
			history("x=a y=b", attempt("a", Committed, 0, 3, x, read("y", "")), attempt("b", Committed, 0, 3, y, read("x", ""))),
			"not-serializable a b",
		},
		"fractured read": {
			history("x=a y=a",
				attempt("a", Committed, 0, 3, x, y), attempt("b", Committed, 0, 3, read("x", "a"), read("y", ""))),
			"not-serializable a b",
		},
		"stale read": {
			history("x=a",
				attempt("a", Committed, 0, 1, x), attempt("idle", Committed, 0, 2), attempt("b", Committed, 3, 4, read("x", ""))),
			"not-serializable a b",
		},
		"read from the future": {
			history("x=a", attempt("a", Unknown, 5, 0, x), attempt("b", Committed, 0, 1, read("x", "a"))),
			"not-serializable a b",
		},
		"in doubt": {&History{InDoubt: map[string]int{"s": 1, "t": 0}}, "in-doubt"},
		"digests differ": {
			&History{Members: []Member{{"m1", 7, "aa", 0}, {"m2", 7, "aa", 0}, {"m3", 7, "ab", 0}}}, "members-differ",
		},
		"member stays behind": {&History{Members: []Member{{"m1", 7, "aa", 0}, {"m2", 6, "aa", 0}}}, "members-differ"},
		"groups differ only within themselves": {
			&History{Members: []Member{{"m1", 7, "aa", 0}, {"m2", 6, "bb", 1}, {"m3", 6, "bc", 1}}}, "members-differ",
		},
		"money made":  {&History{Final: []Version{{Amount: 5}, {Amount: -4}}}, "unbalanced"},
		"money moved": {&History{Final: []Version{{Amount: 5}, {Amount: -5}}}, ""},
		"unfinished":  {&History{Unfinished: true, Txns: []Txn{attempt("a", Committed, 0, 1, x)}}, ""},
		"unfinished and wrong": {
			&History{Unfinished: true, Txns: []Txn{attempt("b", Committed, 0, 1, read("x", "a"))}}, "aborted-read a b",
		},
		"unfinished and forked": {
			&History{Unfinished: true, Txns: []Txn{attempt("a", Committed, 0, 2, x), attempt("b", Committed, 1, 3, x)}},
			"not-serializable a b",
		},
		"ID used twice": {history("", attempt("a", Aborted, 0, 1), attempt("a", Aborted, 0, 1)), "bad-history a"},
	} {
		t.Run(name, func(t *testing.T) {
			var got []string
			for _, v := range Check(tc.h) {
				got = append(append(got, string(v.Kind)), slices.Sorted(slices.Values(v.Txns))...)
			}
			if strings.Join(got, " ") != tc.want {
				t.Errorf("got %v, want %q", Check(tc.h), tc.want)
			}
		})
	}
}

// serial returns a correct history of n overlapping transactions.
func serial(n, keys int, rng *rand.Rand) *History {
	h, state := new(History), map[string]string{}
	for i := range n {
		t := attempt("t"+strconv.Itoa(i), Outcome(rng.IntN(3)), time.Duration(i-rng.IntN(20)), time.Duration(i+rng.IntN(20)))
		applied := t.Outcome == Committed || t.Outcome == Unknown && rng.IntN(2) == 0
		first := rng.IntN(keys)
		for _, k := range []int{first, (first + 1 + rng.IntN(keys-1)) % keys} {
			a := read(strconv.Itoa(k), state[strconv.Itoa(k)])
			if a.Wrote = rng.IntN(4) > 0; a.Wrote && applied {
				state[a.Name] = t.ID
			}
			t.Accesses = append(t.Accesses, a)
		}
		h.Txns = append(h.Txns, t)
	}
	for key, writer := range state {
		h.Final = append(h.Final, Version{Key: Key{"s", key}, Writer: writer})
	}
	rng.Shuffle(n, func(i, j int) { h.Txns[i], h.Txns[j] = h.Txns[j], h.Txns[i] })
	return h
}

func TestOneStaleReadIsFoundInARandomHistory(t *testing.T) {
	for seed := range uint64(100) {
		h := serial(500, 5, rand.New(rand.NewPCG(seed, 0)))
		if found := Check(h); found != nil {
			t.Fatalf("seed %d: a correct history fails: %v", seed, found)
		}
		h.Txns = append(h.Txns, attempt("stale", Committed, 400, 401, read("0", "")))
		found := Check(h)
		if len(found) != 1 || found[0].Kind != NotSerializable || !slices.Contains(found[0].Txns, "stale") {
			t.Fatalf("seed %d: got %v", seed, found)
		}
	}
}

func TestFailureSavesTheHistory(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	h := history("x=a", answered(attempt("a", Committed, 1, 2, write("x", ""), write("y", "")), Committed))
	h.Answers = []Answer{{"m1", 2, "a", SaidCommitted, []uint64{7}}}
	err := Verify(h)
	saved, _ := filepath.Glob(filepath.Join(dir, "*"))
	if err == nil || len(saved) != 1 || !strings.Contains(err.Error(), saved[0]) ||
		!strings.Contains(err.Error(), "lost-commit: a ") {
		t.Fatalf("error %v, files %v", err, saved)
	}
	text, _ := os.ReadFile(saved[0])
	if back, err := Load(strings.NewReader(string(text))); err != nil || !reflect.DeepEqual(back, h) {
		t.Errorf("loaded %+v, %v", back, err)
	}
	if _, err := Load(strings.NewReader(`{"version":3}`)); err == nil || !strings.Contains(err.Error(), "version 3") {
		t.Errorf("a newer format gave %v", err)
	}
}

// The file has every field of version 1, and must never change.
func TestFirstFormatStaysReadable(t *testing.T) {
	f, err := os.Open("testdata/v1.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	want := &History{
		Txns: []Txn{
			answered(attempt("a", Committed, 1, 2, write("x", "")), Unknown, Committed),
			attempt("b", Aborted, 3, 4, read("x", "a")),
		},
		Final:      []Version{{Key{"s", "x"}, "a", 5}},
		InDoubt:    map[string]int{"s": 1},
		Members:    []Member{{"m1", 7, "aa", 0}},
		Unfinished: true,
	}
	if got, err := Load(f); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("loaded %+v, %v", got, err)
	}
}

func BenchmarkMillionTransactions(b *testing.B) {
	h := serial(1_000_000, 10_000, rand.New(rand.NewPCG(1, 0)))
	for b.Loop() {
		if found := Check(h); found != nil {
			b.Fatal(found)
		}
	}
}
