package salvage

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// In these cases "T" is a transaction, and "Ta1" is its first branch at participant a.
// A prepared branch ends in "?" if its store has hints, and "<Ua1" names a lender.
func subject(text string) Subject {
	s := Subject{Txn: txn.ID{text[0]}}
	if len(text) > 1 {
		s.IsBranch, s.Nonce = true, uint64(text[1])<<8|uint64(text[2])
	}
	return s
}

func prepared(text string) (branches []Branch) {
	for word := range strings.FieldsSeq(text) {
		b := Branch{Subject: subject(word), Participant: word[1:2], Hinted: strings.Contains(word, "?")}
		if _, lender, ok := strings.Cut(word, "<"); ok {
			b.Lenders = []Subject{subject(lender)}
		}
		branches = append(branches, b)
	}
	return branches
}

// facts reads "+T" as a commit, and "-T" as an abort.
func facts(text string, ground Ground) (map[Subject]Fact, map[Subject]bool) {
	facts, rulings := map[Subject]Fact{}, map[Subject]bool{}
	for word := range strings.FieldsSeq(text) {
		s, commit := subject(word[1:]), word[0] == '+'
		facts[s], rulings[s] = Fact{commit, ground, word[2:min(3, len(word))]}, commit
	}
	return facts, rulings
}

func TestWhatTheEvidenceDecides(t *testing.T) {
	const conflict = "conflict"
	for _, c := range []struct{ name, prepared, journal, marks, rulings, want string }{
		{"a lone branch proves nothing", "Ta1", "", "", "", "?"},
		{"nor do all branches", "Ta1 Tb1", "", "", "", "??"},
		{"a mark proves a commit", "Ta1 Tb1 Ua1", "", "+Tc1", "", "++?"},
		{"but with hints, not that a branch was listed", "Ta1? Tb1", "", "+Tc1", "", "?+"},
		{"which the operator can say", "Ta1?", "", "+Tc1", "+T", "+"},
		{"twins must be named", "Ta1? Ta2? Tb1?", "", "", "+T", "??+"},
		{"also if one has committed", "Ta1?", "", "+Ta2", "+T", "?"},
		{"one twin is a repeat", "Ta1? Ta2?", "", "", "+T -Ta1", "-+"},
		{"without hints, twins are listed", "Ta1 Ta2", "", "+Tb1", "", "++"},
		{"and none is a repeat", "Ta1 Ta2", "", "", "+T -Ta1", conflict},
		{"an abort holds for every branch", "Ta1? Tb1", "", "", "-T", "--"},
		{"a listed branch takes its transaction along", "Ta1 Tb1?", "", "", "-Ta1", "--"},
		{"a repeat does not", "Ta1? Tb1", "", "", "-Ta1", "-?"},
		{"a borrower's commit proves its lenders'", "Ta1? Ua1?<Ta1 Va1<Ua1 Tb1", "", "", "+V", "++++"},
		{"a lender's commit proves nothing", "Ta1 Ua1<Ta1", "", "+Tb1", "", "+?"},
		{"nor does a borrower that may be a repeat", "Ta1 Ua1?<Ta1", "", "+Ub1", "", "??"},
		{"a lender's abort cascades", "Ta1 Ua1<Ta1 Ub1 Vb1<Ub1", "", "", "-T", "----"},
		{"a borrower's does not", "Ta1 Ua1<Ta1", "", "", "-U", "?-"},
		{"the operator cannot overrule a mark", "Ta1?", "", "+Tb1", "-T", conflict},
		{"nor abort the lender of a commit", "Ta1 Ua1<Ta1", "", "+Ub1", "-T", conflict},
		{"even with hints", "Ta1? Ua1?<Ta1", "", "+Ub1", "-T", conflict},
		{"unless the borrower is a repeat", "Ta1? Ua1?<Ta1", "", "+Ub1", "-T -Ua1", "--"},
		{"an earlier decision holds", "Ta1 Ua1", "+T -U", "", "", "+-"},
		{"and cannot be changed", "Ta1", "+T", "", "-T", conflict},
		{"a late store can show it to be wrong", "", "-T", "+Tb1", "", conflict},
		{"a transaction cannot commit after a cascade", "Tb1?", "-Ta1", "", "+T", conflict},
	} {
		earlier, _ := facts(c.journal, ByLender)
		marks, _ := facts(c.marks, ByMark)
		_, rulings := facts(c.rulings, "")
		j, err := judge(prepared(c.prepared), earlier, marks, rulings)
		if err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		got := ""
		for _, b := range j.prepared {
			f, decided := j.Facts[b.Subject]
			got += map[[2]bool]string{{true, true}: "+", {true, false}: "-", {}: "?"}[[2]bool{decided, f.Commit}]
		}
		if len(j.Conflicts) > 0 {
			got = conflict
		}
		if got != c.want {
			t.Errorf("%s: got %s, want %s %q", c.name, got, c.want, j.Conflicts)
		} else if got != conflict {
			checkRepeat(t, c.name, j, rulings)
		}
	}
}

// checkRepeat runs the same command again, as after a crash that left any subset of the decided branches.
func checkRepeat(t *testing.T, name string, j *Judgement, rulings map[Subject]bool) {
	path := filepath.Join(t.TempDir(), "journal")
	if err := (&journal{path: path}).save(j.Facts); err != nil {
		t.Fatal(err)
	}
	saved, err := readJournal(path)
	if err != nil {
		t.Fatal(err)
	}
	for finished := range 1 << len(j.prepared) {
		var left []Branch
		for i, b := range j.prepared {
			if _, decided := j.Facts[b.Subject]; !decided || finished&(1<<i) == 0 {
				left = append(left, b)
			}
		}
		again, err := judge(left, saved.facts, nil, rulings)
		if err != nil || len(again.Conflicts) > 0 ||
			slices.ContainsFunc(left, func(b Branch) bool { return again.Facts[b.Subject] != j.Facts[b.Subject] }) {
			t.Errorf("%s, repeated with %v: %+v, %v", name, left, again, err)
		}
	}
}

func TestJournalRefusesWhatItCannotTrust(t *testing.T) {
	path, line := filepath.Join(t.TempDir(), "journal"), "\r\ncommit "+subject("T").String()+" operator"
	for text, want := range map[string]string{
		"":                                  "does not start with",
		"optcommit journal, version 2":      "later release",
		journalHead + "\ncommit 12 mark":    "line 2: \"12\" is not a transaction ID",
		journalHead + "\nperhaps a b":       "line 2: want commit or abort",
		journalHead + line + line:           "line 3",
		"\ufeff" + journalHead + line + " ": "",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := readJournal(path); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	stale := &journal{path: path, text: []byte("as it was read")}
	if err := stale.save(nil); err == nil || !strings.Contains(err.Error(), "changed meanwhile") {
		t.Errorf("overwriting the work of another command: %v", err)
	}
}
