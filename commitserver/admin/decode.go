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

func decodeStatus(s *wire.StatusReport) Status {
	return Status{
		Cluster: s.Cluster, Member: s.Member, Leading: s.Leading, Problem: s.Problem, Leader: s.Leader,
		Term: s.Term, Applied: s.Applied, Clients: int(s.Clients),
		Open: int(s.Open), Unapplied: int(s.Unapplied), InDoubt: int(s.InDoubt),
		Retained: int(s.Retained), Retention: Seconds(s.Retention), Recoveries: int(s.Recoveries),
		Members: convert(s.Members, func(m *wire.MemberReport) Member {
			return Member{m.Name, m.Address, Role(m.Role), m.Reachable, m.Ready, m.Applied, m.Lag, m.Problem}
		}),
	}
}

func decodeTxn(t *wire.TxnReport) Txn {
	return Txn{
		ID: t.Id, State: State(t.State), Reason: t.Reason, Settled: t.Settled, Age: Seconds(t.Age),
		BranchesComplete: t.Listed, Lenders: append([]string{}, t.Lenders...),
		Branches: convert(t.Branches, func(b *wire.BranchReport) Branch {
			return Branch{b.Participant, b.Nonce, b.Connected, b.Voted, b.Owing, b.Prepared}
		}),
	}
}

func decodeParticipant(p *wire.ParticipantReport) Participant {
	return Participant{p.Name, p.Store, p.Retired, (*Seconds)(p.Silent), int(p.Votes), int(p.Acks), int(p.Prepared)}
}
