package adminserver

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/optdelivery"
)

const maxLenders = 64

func hex64(n uint64) string { return fmt.Sprintf("%016x", n) }

// Status takes time for the members only.
func (h *Handler) Status() admin.Status {
	own := h.member.Status()
	var sum decide.Summary
	h.read(func(m *decide.Machine) { sum = m.Summary() })
	s := admin.Status{
		Cluster: hex64(own.Group), Member: own.Name, Leading: own.Leading, Problem: own.Problem, Leader: own.Leader,
		Term: own.Term, Applied: own.Applied, Clients: own.Senders, Members: []admin.Member{}, Version: max(own.Version, 1),
		Open: sum.Open, Unapplied: sum.Owed, InDoubt: sum.InDoubt,
		Retained: sum.Retained, Retention: admin.Seconds(sum.Retention), Recoveries: sum.Gaps,
	}
	var latest uint64
	for _, p := range own.Members {
		latest = max(latest, p.Applied)
	}
	for _, p := range own.Members {
		m := admin.Member{
			Name: p.Name, Address: p.Address, Role: admin.Learner, Version: p.Version,
			Reachable: p.Reachable, Ready: p.Ready, Applied: p.Applied, Lag: latest - p.Applied,
		}
		if p.Name == own.Leader {
			m.Role = admin.Leader
		} else if p.Voter {
			m.Role = admin.Follower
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
	slices.SortFunc(s.Members, func(a, b admin.Member) int { return cmp.Compare(a.Name, b.Name) })
	return s
}

// Txns lists unfinished transactions, the oldest first.
func (h *Handler) Txns(f admin.Filter) admin.TxnList {
	var all []decide.Unfinished
	h.read(func(m *decide.Machine) { all = m.Unfinished(f.MinAge) })
	all = slices.DeleteFunc(all, func(u decide.Unfinished) bool {
		wanted := func(b decide.BranchState) bool { return b.Participant == f.Participant }
		return f.State != "" && f.State != unfinishedState(u.Verdict) ||
			f.Participant != "" && !slices.ContainsFunc(u.Branches, wanted)
	})
	if f.Limit <= 0 || f.Limit > admin.MaxListed {
		f.Limit = admin.MaxListed
	}
	list := admin.TxnList{Total: len(all), Txns: []admin.Txn{}}
	for _, u := range all[:min(len(all), f.Limit)] {
		list.Txns = append(list.Txns, h.describe(u))
	}
	return list
}

func unfinishedState(v txn.Verdict) admin.State {
	switch v {
	case txn.Committed:
		return admin.Unapplied
	case txn.InDoubt:
		return admin.InDoubt
	default:
		return admin.Open
	}
}

func (h *Handler) describe(u decide.Unfinished) admin.Txn {
	t := admin.Txn{
		ID: u.ID.String(), State: unfinishedState(u.Verdict), Age: admin.Seconds(u.Age),
		BranchesComplete: u.Listed, Branches: []admin.Branch{}, Lenders: []string{},
	}
	for _, b := range u.Branches {
		t.Branches = append(t.Branches, admin.Branch{
			Participant: b.Participant, Nonce: hex64(b.Nonce), Connected: h.member.Connected(optdelivery.Sender(b.Process)),
			Voted: b.Voted, AckOwed: b.Owing, Prepared: b.Waiting, Early: b.Early,
		})
	}
	for _, id := range u.After[:min(len(u.After), maxLenders)] {
		t.Lenders = append(t.Lenders, id.String())
	}
	return t
}

// Txn reports on any transaction of this cluster, finished or not.
func (h *Handler) Txn(id txn.ID) (admin.Txn, error) {
	if group := h.member.Group(); id.Cluster() != group {
		return admin.Txn{}, fmt.Errorf("transaction %s belongs to cluster %016x, and this is cluster %016x",
			id, id.Cluster(), group)
	}
	var u decide.Unfinished
	var unfinished bool
	var a txn.Answer
	h.read(func(m *decide.Machine) {
		u, unfinished = m.Inspect(id)
		a = m.Answer(id)
	})
	if unfinished {
		return h.describe(u), nil
	}
	t := admin.Txn{
		ID: id.String(), State: admin.Unseen, Settled: a.Settled, Branches: []admin.Branch{}, Lenders: []string{},
	}
	switch a.Verdict {
	case txn.Committed:
		t.State = admin.Committed
	case txn.Aborted:
		t.State, t.Reason = admin.Aborted, txn.ReasonName(a.Reason)
	case txn.Forgotten:
		t.State = admin.Forgotten
	case txn.InDoubt:
		t.State = admin.InDoubt
	default:
	}
	return t, nil
}

// participants lists the bound stores by name, and then the retired ones.
func (h *Handler) participants() []admin.Participant {
	var stores []decide.Store
	var dues map[string]decide.Dues
	h.read(func(m *decide.Machine) { stores, dues = m.Stores(), m.Dues() })
	h.mu.Lock()
	defer h.mu.Unlock()
	all := make([]admin.Participant, len(stores))
	for i, s := range stores {
		all[i] = admin.Participant{Name: s.Participant, Store: hex64(s.Store), Retired: s.Retired}
		if s.Retired {
			continue
		}
		due := dues[s.Participant]
		all[i].VotesOwed, all[i].AcksOwed, all[i].InDoubt = due.Votes, due.Acks, due.Prepared
		if at, ok := h.heard[s.Store]; ok {
			all[i].Silent = new(admin.Seconds(time.Since(at)))
		}
	}
	return all
}
