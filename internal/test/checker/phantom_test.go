package checker

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"
)

func absent(key string) Access     { return Access{Key: Key{"s", key}, InRange: true, Absent: true} }
func found(key, saw string) Access { return Access{Key: Key{"s", key}, Saw: saw, InRange: true} }

func remove(key, saw string) Access {
	return Access{Key: Key{"s", key}, Saw: saw, Wrote: true, Deleted: true}
}

func TestPhantoms(t *testing.T) {
	adds := attempt("a", Committed, 0, 1, write("x", ""))
	deletes := attempt("d", Committed, 4, 5, remove("x", "a"), write("y", ""))
	addsAgain := attempt("e", Committed, 8, 9, write("x", "d"))
	reader := func(start, end time.Duration, accesses ...Access) *History {
		return history("x=e y=d", adds, deletes, addsAgain, attempt("r", Committed, start, end, accesses...))
	}
	for name, c := range map[string]struct {
		h    *History
		want string // a part of the phantom's description, if there is one
	}{
		"before the first insert": {reader(0, 2, absent("x"), read("y", "")), ""},
		"after the deletion":      {reader(2, 7, absent("x"), read("y", "d")), ""},
		"in either gap":           {reader(0, 20, absent("x")), ""},
		"while it is there":       {reader(2, 7, found("x", "a"), read("y", "")), ""},

		"an insert is missed":         {reader(2, 3, absent("x")), "without the s/x that a added"},
		"a second insert is missed":   {reader(10, 11, absent("x")), "without the s/x that e added"},
		"half of a deletion is seen":  {reader(2, 7, absent("x"), read("y", "")), "d deleted the s/x"},
		"a deleted row is still seen": {reader(2, 7, found("x", "a"), read("y", "d")), "read the s/x that d replaced"},
		"each adds what the other missed": {history("x=a y=b",
			attempt("a", Committed, 0, 1, absent("y"), write("x", "")),
			attempt("b", Committed, 0, 1, absent("x"), write("y", ""))), "b read a range without the s/x that a added"},
	} {
		got := Check(c.h)
		if c.want == "" && got != nil ||
			c.want != "" && (len(got) != 1 || got[0].Kind != Phantom || !strings.Contains(got[0].Detail, c.want)) {
			t.Errorf("%s: got %v, want %q", name, got, c.want)
		}
	}
}

// Transactions overlap widely, so that most absent keys could be in any of several gaps.
func TestSerialRangeReadsShowNoPhantom(t *testing.T) {
	for seed := range uint64(100) {
		rng, h := rand.New(rand.NewPCG(seed, 0)), new(History)
		var writer [4]string
		var there [4]bool
		for i := range 200 {
			at, k := time.Duration(100+i), rng.IntN(len(writer))
			x := attempt(strconv.Itoa(i), Outcome(rng.IntN(2)), at-time.Duration(rng.IntN(20)), at+time.Duration(rng.IntN(20)))
			for j := range rng.IntN(len(writer) + 1) {
				if x.Accesses = append(x.Accesses, absent(strconv.Itoa(j))); there[j] {
					x.Accesses[j] = found(strconv.Itoa(j), writer[j])
				}
			}
			flip := write(strconv.Itoa(k), writer[k])
			flip.Deleted, there[k], writer[k] = there[k], !there[k], x.ID
			x.Accesses = append(x.Accesses, flip)
			h.Txns = append(h.Txns, x)
		}
		for k, w := range writer {
			h.Final = append(h.Final, Version{Key: Key{"s", strconv.Itoa(k)}, Writer: w})
		}
		if h.Unfinished = seed%4 == 0; h.Unfinished {
			h.Final = nil
		}
		if got := Check(h); got != nil {
			t.Fatalf("seed %d: a correct history fails: %v", seed, got)
		}
	}
}

// The first release would take an absent key for one in its initial state.
func TestOnlyAHistoryWithRangesHasTheSecondFormat(t *testing.T) {
	for prefix, a := range map[string]Access{`{"version":1,`: read("x", ""), `{"version":2,`: absent("x")} {
		h, path := history("", attempt("a", Committed, 0, 1, a)), filepath.Join(t.TempDir(), "history")
		if err := h.Save(path, nil); err != nil {
			t.Fatal(err)
		}
		text, _ := os.ReadFile(path)
		back, err := Load(strings.NewReader(string(text)))
		if err != nil || !reflect.DeepEqual(back, h) || !strings.HasPrefix(string(text), prefix) {
			t.Errorf("loaded %+v, %v from %s", back, err, text)
		}
	}
}
