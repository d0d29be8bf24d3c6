package admin

import "github.com/optcommit/optcommit/internal/wire"

// convert never returns nil, so that JSON shows an empty list as one.
func convert[A, B any](in []A, f func(A) B) []B {
	out := make([]B, len(in))
	for i, a := range in {
		out[i] = f(a)
	}
	return out
}

func encodeStatus(s Status) *wire.StatusReport {
	return &wire.StatusReport{
		Cluster: s.Cluster, Member: s.Member, Leading: s.Leading, Problem: s.Problem, Leader: s.Leader,
		Term: s.Term, Applied: s.Applied, Clients: uint32(s.Clients), Open: uint32(s.Open), Unapplied: uint32(s.Unapplied),
		InDoubt: uint32(s.InDoubt), Retained: uint32(s.Retained), Retention: int64(s.Retention), Recoveries: uint32(s.Recoveries),
		Members: convert(s.Members, func(m Member) *wire.MemberReport {
			return &wire.MemberReport{Name: m.Name, Address: m.Address, Role: m.Role, Reachable: m.Reachable, Ready: m.Ready, Applied: m.Applied, Lag: m.Lag, Problem: m.Problem}
		}),
	}
}

func decodeStatus(s *wire.StatusReport) Status {
	return Status{
		Cluster: s.Cluster, Member: s.Member, Leading: s.Leading, Problem: s.Problem, Leader: s.Leader,
		Term: s.Term, Applied: s.Applied, Clients: int(s.Clients), Open: int(s.Open), Unapplied: int(s.Unapplied),
		InDoubt: int(s.InDoubt), Retained: int(s.Retained), Retention: Seconds(s.Retention), Recoveries: int(s.Recoveries),
		Members: convert(s.Members, func(m *wire.MemberReport) Member {
			return Member{m.Name, m.Address, m.Role, m.Reachable, m.Ready, m.Applied, m.Lag, m.Problem}
		}),
	}
}

func encodeTxn(t Txn) *wire.TxnReport {
	return &wire.TxnReport{
		Id: t.ID, State: string(t.State), Reason: t.Reason, Settled: t.Settled, Age: int64(t.Age), Listed: t.Listed, Lenders: t.Lenders,
		Branches: convert(t.Branches, func(b Branch) *wire.BranchReport {
			return &wire.BranchReport{Participant: b.Participant, Nonce: b.Nonce, Connected: b.Connected, Voted: b.Voted, Owing: b.Owing, Prepared: b.Prepared}
		}),
	}
}

func decodeTxn(t *wire.TxnReport) Txn {
	return Txn{
		ID: t.Id, State: State(t.State), Reason: t.Reason, Settled: t.Settled, Age: Seconds(t.Age), Listed: t.Listed, Lenders: append([]string{}, t.Lenders...),
		Branches: convert(t.Branches, func(b *wire.BranchReport) Branch {
			return Branch{b.Participant, b.Nonce, b.Connected, b.Voted, b.Owing, b.Prepared}
		}),
	}
}

func encodeParticipant(p Participant) *wire.ParticipantReport {
	return &wire.ParticipantReport{
		Name: p.Name, Store: p.Store, Retired: p.Retired, Silent: (*int64)(p.Silent), Votes: uint32(p.Votes), Acks: uint32(p.Acks), Prepared: uint32(p.Prepared),
	}
}

func decodeParticipant(p *wire.ParticipantReport) Participant {
	return Participant{p.Name, p.Store, p.Retired, (*Seconds)(p.Silent), int(p.Votes), int(p.Acks), int(p.Prepared)}
}
