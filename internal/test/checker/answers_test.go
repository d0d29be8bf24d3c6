package checker

import (
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

func TestEveryAnswerOfAMemberIsJudged(t *testing.T) {
	x := write("x", "")
	said := func(at time.Duration, v Verdict, branches ...uint64) Answer {
		return Answer{"m1", at, "a", v, branches}
	}
	commit, abort, guess := said(1, SaidCommitted), said(1, SaidAborted), said(1, SaidOptCommitted)
	stored := func(o Outcome) *History { return history("x=a", attempt("a", o, 0, 9, x)) }
	unstored := func(o Outcome) *History { return history("", attempt("a", o, 0, 9, x)) }
	overlapped := func() *History {
		return history("x=a", attempt("a", Committed, 0, 9, x), attempt("b", Committed, 3, 4, read("x", "")))
	}
	listing := func(branches ...uint64) Answer { return said(1, SaidCommitted, branches...) }
	for name, tc := range map[string]struct {
		h       *History
		answers []Answer
		want    Kind
	}{
		"a whole life":           {stored(Committed), []Answer{guess, listing(7), commit, said(2, SaidForgotten)}, ""},
		"a wrong guess":          {unstored(Aborted), []Answer{guess, abort}, ""},
		"abort of a stranger":    {history(""), []Answer{abort}, ""},
		"answered after a read":  {overlapped(), []Answer{said(5, SaidCommitted)}, ""},
		"answered before a read": {overlapped(), []Answer{commit}, NotSerializable},
		"commit of an abort":     {unstored(Aborted), []Answer{commit, commit}, TwoOutcomes},
		"abort of a commit":      {stored(Committed), []Answer{abort}, TwoOutcomes},
		"members disagree":       {unstored(Unknown), []Answer{abort, commit}, TwoOutcomes},
		"lists differ":           {stored(Committed), []Answer{commit, listing(7), listing(8)}, TwoOutcomes},
		"commit is not stored":   {unstored(Unknown), []Answer{commit}, LostCommit},
		"abort is stored":        {stored(Unknown), []Answer{abort}, AbortedStored},
		"commit of a stranger":   {history(""), []Answer{commit}, FalseAnswer},
		"guess at a stranger":    {history(""), []Answer{guess}, FalseAnswer},
		"doubt with no disaster": {stored(Committed), []Answer{said(1, "in-doubt")}, FalseAnswer},
	} {
		tc.h.Answers = tc.answers
		var got []string
		for _, v := range Check(tc.h) {
			got = append(got, string(v.Kind))
		}
		if strings.Join(got, " ") != string(tc.want) {
			t.Errorf("%s: got %v, want %q", name, Check(tc.h), tc.want)
		}
	}
}

func TestNoticesAndOwedCommitsAreOverheard(t *testing.T) {
	id := txn.NewID(1, time.Second)
	for want, n := range map[Verdict]*wire.Notice{
		"":                 {Txn: id[:], Prepare: []*wire.Branch{{Participant: "a"}}},
		SaidAborted:        {Txn: id[:], Verdict: txn.Aborted},
		SaidCommitted:      {Standing: &wire.Standing{Owed: []*wire.BranchRef{{Txn: id[:]}}}},
		"VERDICT_IN_DOUBT": {Txn: id[:], Verdict: txn.InDoubt},
		"malformed":        {Txn: id[1:], Verdict: txn.Aborted},
	} {
		var got Verdict
		for _, a := range Overhear("m1", 0, wire.Append(nil, n)) {
			got += a.Verdict
		}
		if got != want {
			t.Errorf("%v was heard as %q, want %q", n, got, want)
		}
	}
}
