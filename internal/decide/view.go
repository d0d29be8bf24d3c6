package decide

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/txn"
)

// Summary is the size of the state, and its settings.
type Summary struct {
	Now, Horizon, Retention       time.Duration
	MaxRetained                   int
	Open, Owed, InDoubt, Retained int
}

// Summary takes constant time.
func (m *Machine) Summary() Summary {
	return Summary{m.now, m.horizon, m.retention, m.maxRetained, len(m.open), len(m.debts), len(m.doubts), m.commits.count + m.aborts.count}
}

// Unfinished is a transaction that is open, in doubt, or committed and not yet
// applied everywhere.
type Unfinished struct {
	ID       txn.ID
	Verdict  txn.Verdict
	Age      time.Duration // since its first message; for a commit, since then
	Branches []BranchState
	After    []txn.ID // the lenders awaited
}

// BranchState is what the group knows of a branch.
type BranchState struct {
	txn.Branch
	Voted   bool
	Owing   bool // an acknowledgement
	Waiting bool // in doubt, and known to be still prepared
}

// Unfinished lists those at least minAge old, the oldest first.
func (m *Machine) Unfinished(minAge time.Duration) (all []Unfinished) {
	add := func(r *record, verdict txn.Verdict, owing uint64) {
		if m.now-r.opened < minAge {
			return
		}
		u := Unfinished{ID: r.id, Verdict: verdict, Age: m.now - r.opened}
		for i, b := range r.branches {
			u.Branches = append(u.Branches, BranchState{b, r.voted>>i&1 == 1, owing>>i&1 == 1, r.waiting>>i&1 == 1})
		}
		for _, ref := range r.after {
			u.After = append(u.After, ref.Txn)
		}
		all = append(all, u)
	}
	for _, r := range m.open {
		add(r, txn.Pending, 0)
	}
	for _, r := range m.doubts {
		add(r, txn.InDoubt, 0)
	}
	for id, d := range m.debts {
		add(&record{id: id, opened: d.decided, branches: d.branches, voted: everyone}, txn.Committed, d.owing)
	}
	slices.SortFunc(all, func(a, b Unfinished) int { return cmp.Or(cmp.Compare(b.Age, a.Age), txn.Compare(a.ID, b.ID)) })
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
