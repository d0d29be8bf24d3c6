package decide

import (
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// owedCommit is a commit that some writer has yet to report applied. It outlives the
// horizon, because that writer would roll back on "forgotten".
type owedCommit struct {
	decided  time.Duration
	branches []txn.Branch // never changed
	owing    uint64       // of branches; not 0
}

// owed holds those commits, with an index, so that what one participant owes adds
// nothing to the cost of serving another.
type owed struct {
	commits map[txn.ID]*owedCommit
	// by has a branch exactly if its bit in owing is set. No inner map is empty.
	by map[string]map[txn.Ref]*owedCommit
}

func newOwed() owed {
	return owed{commits: map[txn.ID]*owedCommit{}, by: map[string]map[txn.Ref]*owedCommit{}}
}

func (o *owed) add(id txn.ID, c owedCommit) {
	if c.owing == 0 {
		return
	}
	kept := new(c)
	o.commits[id] = kept
	for i, b := range c.branches {
		if c.owing>>i&1 == 0 {
			continue
		}
		if o.by[b.Participant] == nil {
			o.by[b.Participant] = map[txn.Ref]*owedCommit{}
		}
		o.by[b.Participant][txn.Ref{Txn: id, Nonce: b.Nonce}] = kept
	}
}

// drop stops waiting for a branch, if it is one that the participant owes.
func (o *owed) drop(participant string, ref txn.Ref) {
	refs := o.by[participant]
	c := refs[ref]
	if c == nil {
		return
	}
	if delete(refs, ref); len(refs) == 0 {
		delete(o.by, participant)
	}
	if c.owing &^= 1 << txn.Find(c.branches, ref.Nonce); c.owing == 0 {
		delete(o.commits, ref.Txn)
	}
}

func (o *owed) dropAll(participant string) {
	for ref := range o.by[participant] {
		o.drop(participant, ref)
	}
}

func (m *Machine) applied(c *txn.Command) {
	if store, bound := m.stores[c.Participant]; !bound || store != c.Store {
		return
	}
	for _, ref := range c.Refs {
		m.owed.drop(c.Participant, ref)
	}
}

// Owed returns up to limit of a participant's branches that were committed at least
// age ago, and that it has not reported applied. Of more it makes a random choice,
// so that some which cannot be applied do not hide the others.
func (m *Machine) Owed(participant string, age time.Duration, limit int) (refs []txn.Ref) {
	for ref, c := range m.owed.by[participant] {
		if len(refs) == limit {
			break
		} else if m.now-c.decided >= age {
			refs = append(refs, ref)
		}
	}
	return refs
}

// CountOwed returns the number of branches that a participant owes, in constant time.
func (m *Machine) CountOwed(participant string) int { return len(m.owed.by[participant]) }
