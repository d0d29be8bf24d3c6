package txn

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

var (
	someID   = ID{7: 1, 12: 0x27, 13: 0x10, 27: 1}
	someList = []Branch{{"bank", 1, 10}, {"shop", 2, 20}}
	someVote = &Command{
		Op: OpVote, Txn: someID, Branches: someList, Participant: "shop", Store: 5, Nonce: 2, Wrote: true, Lends: true,
		Refs: []Ref{{ID{27: 2}, 3}},
	}
	commands = []*Command{
		someVote,
		{Op: OpCommit, Txn: someID, Branches: someList, DryRun: true},
		{Op: OpAbort, Txn: someID, Reason: Conflict},
		{Op: OpApplied, Participant: "bank", Store: 4, Refs: []Ref{{someID, 1}}},
		{Op: OpDoubt, Participant: "bank", Store: 4, Refs: []Ref{{someID, 1}}},
		{Op: OpBind, Participant: "bank", Store: 4},
		{Op: OpRetire, Participant: "bank"},
		{Op: OpSettle, Txn: someID, Commit: true},
		{Op: OpSettings, Retention: time.Minute, MaxRetained: 10},
	}
	someNotice = Notice{Txn: someID, Answer: Answer{Verdict: Committed, Nonces: []uint64{1, 2}, Applied: true}}
)

func TestCommandsSurviveEncoding(t *testing.T) {
	for _, want := range commands {
		if got, err := DecodeCommand(want.Encode()); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v came back as %+v, %v", want, got, err)
		}
	}
}

func TestBadCommandsAreRefusedByName(t *testing.T) {
	for want, c := range map[string]Command{
		"limit is 64 branches": {Op: OpCommit, Branches: make([]Branch, MaxBranches+1)},
		"limit is 256":         {Op: OpVote, Branches: someList, Nonce: 1, Refs: make([]Ref, MaxAfter+1)},
		"limit is 1024":        {Op: OpApplied, Participant: "bank", Refs: make([]Ref, MaxRefs+1)},
		"limit is 32":          {Op: OpBind, Participant: strings.Repeat("n", 33)},
		"listed twice":         {Op: OpCommit, Branches: []Branch{{"a", 1, 1}, {"b", 1, 1}}},
		"not in its list":      {Op: OpVote, Branches: someList, Nonce: 3},
		"the reason 0":         {Op: OpAbort},
		"must be positive":     {Op: OpSettings},
		"newer version":        {Op: 99},
	} {
		if _, err := DecodeCommand(c.Encode()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func FuzzDecodeCommand(f *testing.F) {
	for _, c := range commands {
		f.Add(c.Encode())
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		buffer := slices.Clone(payload)
		c, err := DecodeCommand(buffer)
		clear(buffer) // none of it may be kept
		if err != nil {
			return
		}
		if again, err := DecodeCommand(c.Encode()); err != nil || !reflect.DeepEqual(again, c) {
			t.Fatalf("%+v came back as %+v, %v", c, again, err)
		}
	})
}

func decodeNotice(payload []byte) (Notice, error) {
	var w wire.Notice
	if err := w.UnmarshalVT(payload); err != nil {
		return Notice{}, err
	}
	return DecodeNotice(&w)
}

func FuzzDecodeNotice(f *testing.F) {
	f.Add(someNotice.Encode())
	f.Add((&Notice{Txn: someID, Prepare: someList, DryRun: true}).Encode())
	f.Fuzz(func(t *testing.T, payload []byte) {
		n, err := decodeNotice(payload)
		if err != nil {
			return
		}
		if len(n.Nonces) == 0 {
			n.Nonces = nil
		}
		if again, err := decodeNotice(n.Encode()); err != nil || !reflect.DeepEqual(again, n) {
			t.Fatalf("%+v came back as %+v, %v", n, again, err)
		}
	})
}

func FuzzParseID(f *testing.F) {
	f.Add(someID.String())
	f.Add(" " + strings.Repeat("F", 56) + "\r\n")
	f.Add("abc")
	f.Fuzz(func(t *testing.T, text string) {
		id, err := ParseID(text)
		if err == nil && (!strings.EqualFold(id.String(), strings.TrimSpace(text)) || id.Deadline() < 0) {
			t.Fatalf("%q was read as %s, with the deadline %v", text, id, id.Deadline())
		}
	})
}

func BenchmarkEncodeVote(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		someVote.Encode()
	}
}

func BenchmarkDecodeVote(b *testing.B) {
	b.ReportAllocs()
	for payload := someVote.Encode(); b.Loop(); {
		if _, err := DecodeCommand(payload); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkEncodeAndDecodeNotice(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		if _, err := decodeNotice(someNotice.Encode()); err != nil {
			b.Fatal(err)
		}
	}
}
