package salvage

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// Subject is a whole transaction, or one branch of it.
type Subject struct {
	Txn      txn.ID
	IsBranch bool
	Nonce    uint64 // 0 unless IsBranch
}

func (s Subject) whole() Subject { return Subject{Txn: s.Txn} }

func (s Subject) String() string {
	if s.IsBranch {
		return fmt.Sprintf("%s:%016x", s.Txn, s.Nonce)
	}
	return s.Txn.String()
}

// ParseSubject reads TRANSACTION or TRANSACTION:NONCE.
func ParseSubject(text string) (s Subject, err error) {
	id, nonce, isBranch := strings.Cut(strings.TrimSpace(text), ":")
	if s.Txn, err = txn.ParseID(id); err != nil || !isBranch {
		return s, err
	}
	s.IsBranch = true
	if s.Nonce, err = strconv.ParseUint(nonce, 16, 64); err != nil {
		return s, fmt.Errorf("%.40q is not a branch's nonce: one has 16 hexadecimal digits", nonce)
	}
	return s, nil
}

func compareSubjects(a, b Subject) int {
	return cmp.Or(txn.Compare(a.Txn, b.Txn), strings.Compare(a.String(), b.String()))
}

// Branch is a prepared branch.
type Branch struct {
	Subject
	Participant string
	Hinted      bool      // calls to its store may carry hints, so its transaction may not list it
	Lenders     []Subject // prepared branches of the same store on whose writes it rests
	Keys        []string  // that it wrote, if the store can tell
}

// Ground says how a fact is known.
type Ground string

// The grounds.
const (
	ByMark        Ground = "mark"        // the store has recorded the branch's commit
	ByOperator    Ground = "operator"    // who has other evidence
	ByBranch      Ground = "branch"      // of a transaction: one of its branches has that outcome
	ByTransaction Ground = "transaction" // of a branch: its transaction has that outcome
	ByBorrower    Ground = "borrower"    // a branch that borrowed from it commits
	ByLender      Ground = "lender"      // a branch from which it borrowed aborts
)

// Fact is an outcome, and how it is known.
type Fact struct {
	Commit      bool
	Ground      Ground
	Participant string // of a branch
}

// Outcome returns "commit" or "abort".
func (f Fact) Outcome() string {
	if f.Commit {
		return "commit"
	}
	return "abort"
}

// Judgement is all that follows from the evidence. If it has Conflicts, none of it may be acted on.
type Judgement struct {
	Facts     map[Subject]Fact
	Conflicts []string

	prepared []Branch
}

// judge derives what it can from the facts of earlier runs, the stores' marks and the
// operator's rulings, which are true for a commit. It is pure.
func judge(prepared []Branch, earlier, marks map[Subject]Fact, rulings map[Subject]bool) (*Judgement, error) {
	j := &Judgement{Facts: map[Subject]Fact{}, prepared: prepared}
	maps.Copy(j.Facts, earlier)
	for s, f := range marks {
		j.learn(s, f)
	}
	for s, commit := range rulings {
		participant, known := j.find(s)
		if !known {
			return nil, fmt.Errorf("%s is not prepared in any of these stores", s)
		}
		ruling := Fact{commit, ByOperator, participant}
		if j.learn(s, ruling); !commit && !j.Facts[s].Commit {
			j.Facts[s] = ruling // even if it was known: see checkRepeats
		}
	}
	j.propagate()
	for _, b := range prepared {
		if _, decided := j.Facts[b.Subject]; !decided && rulings[b.whole()] && !j.HasTwin(b) {
			j.learn(b.Subject, Fact{true, ByOperator, b.Participant})
		}
	}
	j.propagate()
	j.checkRepeats()
	slices.Sort(j.Conflicts)
	j.Conflicts = slices.Compact(j.Conflicts)
	return j, nil
}

// find returns the participant of a branch, and whether anything is known of the subject.
func (j *Judgement) find(s Subject) (participant string, known bool) {
	for _, b := range j.prepared {
		if b.Subject == s {
			return b.Participant, true
		} else if b.whole() == s {
			return "", true
		}
	}
	f, known := j.Facts[s]
	return f.Participant, known
}

// learn adds a fact, unless the subject has one. A branch commits only with its transaction.
func (j *Judgement) learn(s Subject, f Fact) {
	if old, known := j.Facts[s]; !known {
		j.Facts[s] = f
	} else if old.Commit != f.Commit {
		j.Conflicts = append(j.Conflicts,
			fmt.Sprintf("%s must %s (by %s), and must %s (by %s)", s, old.Outcome(), old.Ground, f.Outcome(), f.Ground))
	}
	if s.IsBranch && f.Commit {
		j.learn(s.whole(), Fact{Commit: true, Ground: ByBranch})
	}
}

// propagate applies the rules until they add nothing. No rule draws on what is absent.
func (j *Judgement) propagate() {
	for before := -1; before < len(j.Facts); {
		before = len(j.Facts)
		for _, b := range j.prepared {
			j.infer(b)
		}
		for _, b := range slices.Backward(j.prepared) { // so a long chain takes one round either way
			j.infer(b)
		}
	}
}

func (j *Judgement) infer(b Branch) {
	// A commit holds only for listed branches, and without hints no other is ever prepared.
	if whole, known := j.Facts[b.whole()]; known && (!whole.Commit || !b.Hinted) {
		j.learn(b.Subject, Fact{whole.Commit, ByTransaction, b.Participant})
	}
	own, known := j.Facts[b.Subject]
	if known && !own.Commit && !b.Hinted {
		j.learn(b.whole(), Fact{Ground: ByBranch})
	}
	for _, lender := range b.Lenders {
		if lent, decided := j.Facts[lender]; decided && !lent.Commit {
			j.learn(b.Subject, Fact{false, ByLender, b.Participant})
		} else if known && own.Commit {
			j.learn(lender, Fact{true, ByBorrower, b.Participant})
		}
	}
}

// checkRepeats lets a transaction commit without one of its branches only if the
// operator has named that branch, and so has said that it is from a repeated call.
func (j *Judgement) checkRepeats() {
	for s, f := range j.Facts {
		if s.IsBranch && !f.Commit && f.Ground != ByOperator && j.Facts[s.whole()].Commit {
			j.Conflicts = append(j.Conflicts, fmt.Sprintf("%s must abort (by %s), and its transaction commits: "+
				"only if that branch is from a repeated call, name it with --abort", s, f.Ground))
		}
	}
}

// HasTwin reports whether b's transaction has another branch in b's store that may commit.
func (j *Judgement) HasTwin(b Branch) bool {
	beside := func(s Subject, participant string) bool {
		return s.Txn == b.Txn && s != b.Subject && participant == b.Participant
	}
	for s, f := range j.Facts {
		if f.Commit && beside(s, f.Participant) {
			return true
		}
	}
	return slices.ContainsFunc(j.prepared, func(other Branch) bool {
		if !beside(other.Subject, other.Participant) {
			return false
		}
		_, decided := j.Facts[other.Subject]
		return !decided
	})
}

// Doubt says why a prepared branch has no fact.
func (j *Judgement) Doubt(b Branch) string {
	switch {
	case !j.Facts[b.whole()].Commit:
		return "no store has proof of its outcome"
	case j.HasTwin(b):
		return "it has committed, but has two branches here: one may be from a repeated call"
	}
	return "it has committed, but with hints this branch may be from a repeated call"
}
