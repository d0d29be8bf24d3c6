package decide

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// Summary is the size of the state, and its settings.
type Summary struct {
	Now, Horizon, Retention       time.Duration
	MaxRetained                   int
	Open, Owed, InDoubt, Retained int
	Commits                       int // of Retained
	Gaps                          int // one for each recovery from a disaster
}

// Summary takes constant time.
func (m *Machine) Summary() Summary {
	return Summary{
		Now: m.now, Horizon: m.horizon, Retention: m.retention, MaxRetained: m.maxRetained,
		Open: len(m.open), Owed: len(m.owed.commits), InDoubt: len(m.inDoubt), Retained: m.commits.count + m.aborts.count,
		Commits: m.commits.count, Gaps: len(m.gaps),
	}
}

// Unfinished is a transaction that is open, in doubt, or committed and not yet
// applied everywhere.
type Unfinished struct {
	ID       txn.ID
	Verdict  txn.Verdict
	Age      time.Duration // since its first message; for a commit, since then
	Listed   bool          // Branches is the whole list
	Branches []BranchState
	After    []txn.ID // the lenders awaited
}

// BranchState is what the group knows of a branch.
type BranchState struct {
	txn.Branch
	Voted   bool
	Early   bool // it voted before the list was closed, and no list has named it
	Owing   bool // an acknowledgement
	Waiting bool // in doubt, and known to be still prepared
}

// Inspect describes a transaction, if it is unfinished.
func (m *Machine) Inspect(id txn.ID) (Unfinished, bool) {
	if r := m.open[id]; r != nil {
		return m.describe(r, txn.Pending, 0), true
	} else if r := m.inDoubt[id]; r != nil {
		return m.describe(r, txn.InDoubt, 0), true
	} else if d := m.owed.commits[id]; d != nil {
		r := &record{id: id, opened: d.decided, branches: d.branches, voted: everyone}
		return m.describe(r, txn.Committed, d.owing), true
	}
	return Unfinished{}, false
}

func (m *Machine) describe(r *record, verdict txn.Verdict, owing uint64) Unfinished {
	u := Unfinished{ID: r.id, Verdict: verdict, Age: m.now - r.opened, Listed: r.voted != 0 || r.closer != 0}
	for i, b := range r.branches {
		u.Branches = append(u.Branches, BranchState{
			Branch: b, Voted: r.voted>>i&1 == 1, Owing: owing>>i&1 == 1, Waiting: r.waiting>>i&1 == 1,
		})
	}
	for _, e := range r.early {
		if i := txn.Find(r.branches, e.Nonce); i >= 0 && verdict == txn.InDoubt { // its store has reported it since
			u.Branches[i].Early = !u.Listed || r.unlisted(e)
		} else {
			u.Branches = append(u.Branches, BranchState{Branch: e.Branch, Voted: true, Early: true})
		}
	}
	for _, ref := range r.lenders() {
		if !m.Answer(ref.Txn).Covers(ref.Nonce) {
			u.After = append(u.After, ref.Txn)
		}
	}
	slices.SortFunc(u.After, txn.Compare)
	u.After = slices.Compact(u.After)
	return u
}

// Unfinished lists those at least minAge old, the oldest first.
func (m *Machine) Unfinished(minAge time.Duration) (all []Unfinished) {
	add := func(id txn.ID, since time.Duration) {
		if m.now-since >= minAge {
			u, _ := m.Inspect(id)
			all = append(all, u)
		}
	}
	for id, r := range m.open {
		add(id, r.opened)
	}
	for id, r := range m.inDoubt {
		add(id, r.opened)
	}
	for id, d := range m.owed.commits {
		add(id, d.decided)
	}
	slices.SortFunc(all, func(a, b Unfinished) int { return cmp.Or(cmp.Compare(b.Age, a.Age), txn.Compare(a.ID, b.ID)) })
	return all
}

// Dues counts a participant's branches that owe a vote, that owe an
// acknowledgement, and that are prepared and in doubt.
type Dues struct{ Votes, Acks, Prepared int }

// Dues returns them by participant.
func (m *Machine) Dues() map[string]Dues {
	all := map[string]Dues{}
	for participant, refs := range m.owed.by {
		all[participant] = Dues{Acks: len(refs)}
	}
	count := func(list []txn.Branch, votes, prepared uint64) {
		for i, b := range list {
			d := all[b.Participant]
			all[b.Participant] = Dues{d.Votes + int(votes>>i&1), d.Acks, d.Prepared + int(prepared>>i&1)}
		}
	}
	for _, r := range m.open {
		count(r.branches, r.unvoted(), 0)
	}
	for _, r := range m.inDoubt {
		count(r.branches, 0, r.waiting)
	}
	return all
}

// Store is a participant's binding.
type Store struct {
	Participant string
	Store       uint64
	Retired     bool
}

// Stores lists the bound stores by name, and then the retired ones.
func (m *Machine) Stores() (all []Store) {
	for _, name := range slices.Sorted(maps.Keys(m.stores)) {
		all = append(all, Store{name, m.stores[name], false})
	}
	for _, store := range slices.Sorted(maps.Keys(m.retired)) {
		all = append(all, Store{m.retired[store], store, true})
	}
	return all
}
