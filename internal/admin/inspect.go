package admin

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/decide"
	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/optdelivery"
)

const maxLenders = 64

func hex64(n uint64) string { return fmt.Sprintf("%016x", n) }

// Status takes time for the members only.
func (d *Desk) Status() Status {
	own := d.member.Status()
	var sum decide.Summary
	d.read(func(m *decide.Machine) { sum = m.Summary() })
	s := Status{
		Cluster: hex64(own.Group), Member: own.Name, Leading: own.Leading, Problem: own.Problem, Leader: own.Leader,
		Term: own.Term, Applied: own.Applied, Clients: own.Senders, Members: []Member{},
		Open: sum.Open, Unapplied: sum.Owed, InDoubt: sum.InDoubt, Retained: sum.Retained, Retention: Seconds(sum.Retention), Recoveries: sum.Gaps,
	}
	var furthest uint64
	for _, p := range own.Members {
		furthest = max(furthest, p.Applied)
	}
	for _, p := range own.Members {
		m := Member{Name: p.Name, Address: p.Address, Role: learner, Reachable: p.Reachable, Ready: p.Ready, Applied: p.Applied, Lag: furthest - p.Applied}
		if p.Name == own.Leader {
			m.Role = "leader"
		} else if p.Voter {
			m.Role = "follower"
		}
		switch {
		case p.Name == own.Name:
			m.Problem = own.Problem
		case !p.Reachable:
			m.Problem = cmp.Or(p.Problem, "no answer")
		case !p.Ready:
			m.Problem = "not in step with a leader"
		}
		s.Members = append(s.Members, m)
	}
	slices.SortFunc(s.Members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return s
}

// Txns lists unfinished transactions, the oldest first.
func (d *Desk) Txns(f Filter) Txns {
	var all []decide.Unfinished
	d.read(func(m *decide.Machine) { all = m.Unfinished(f.MinAge) })
	all = slices.DeleteFunc(all, func(u decide.Unfinished) bool {
		return f.State != "" && f.State != unfinishedState(u.Verdict) ||
			f.Participant != "" && !slices.ContainsFunc(u.Branches, func(b decide.BranchState) bool { return b.Participant == f.Participant })
	})
	if f.Limit <= 0 || f.Limit > MaxListed {
		f.Limit = MaxListed
	}
	list := Txns{Total: len(all), Txns: []Txn{}}
	for _, u := range all[:min(len(all), f.Limit)] {
		list.Txns = append(list.Txns, d.describe(u))
	}
	return list
}

func unfinishedState(v txn.Verdict) State {
	switch v {
	case txn.Committed:
		return Unapplied
	case txn.InDoubt:
		return InDoubt
	default:
		return Open
	}
}

func (d *Desk) describe(u decide.Unfinished) Txn {
	t := Txn{ID: u.ID.String(), State: unfinishedState(u.Verdict), Age: Seconds(u.Age), Listed: u.Listed, Branches: []Branch{}, Lenders: []string{}}
	for _, b := range u.Branches {
		t.Branches = append(t.Branches, Branch{
			Participant: b.Participant, Nonce: hex64(b.Nonce), Connected: d.member.Connected(optdelivery.Sender(b.Process)),
			Voted: b.Voted, Owing: b.Owing, Prepared: b.Waiting,
		})
	}
	for _, id := range u.After[:min(len(u.After), maxLenders)] {
		t.Lenders = append(t.Lenders, id.String())
	}
	return t
}

// Txn reports on any transaction of this cluster, finished or not.
func (d *Desk) Txn(id txn.ID) (Txn, error) {
	if group := d.member.Group(); id.Cluster() != group {
		return Txn{}, fmt.Errorf("transaction %s belongs to cluster %016x, and this is cluster %016x", id, id.Cluster(), group)
	}
	var u decide.Unfinished
	var unfinished bool
	var a txn.Answer
	d.read(func(m *decide.Machine) {
		u, unfinished = m.Inspect(id)
		a = m.Answer(id)
	})
	if unfinished {
		return d.describe(u), nil
	}
	t := Txn{ID: id.String(), State: Unseen, Settled: a.Settled, Branches: []Branch{}, Lenders: []string{}}
	switch a.Verdict {
	case txn.Committed:
		t.State = Committed
	case txn.Aborted:
		t.State, t.Reason = Aborted, txn.ReasonName(a.Reason)
	case txn.Forgotten:
		t.State = Forgotten
	case txn.InDoubt:
		t.State = InDoubt
	default:
	}
	return t, nil
}

// Participants lists the bound stores by name, and then the retired ones.
func (d *Desk) Participants() []Participant {
	var stores []decide.Store
	var dues map[string]decide.Dues
	d.read(func(m *decide.Machine) { stores, dues = m.Stores(), m.Dues() })
	d.mu.Lock()
	defer d.mu.Unlock()
	all := make([]Participant, len(stores))
	for i, s := range stores {
		all[i] = Participant{Name: s.Participant, Store: hex64(s.Store), Retired: s.Retired}
		if s.Retired {
			continue
		}
		due := dues[s.Participant]
		all[i].Votes, all[i].Acks, all[i].Prepared = due.Votes, due.Acks, due.Prepared
		if at, ok := d.heard[s.Store]; ok {
			all[i].Silent = new(Seconds(time.Since(at)))
		}
	}
	return all
}
