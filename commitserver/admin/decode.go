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
		Version: int(max(s.Version, 1)), // a member of version 1 does not say
		Members: convert(s.Members, func(m *wire.MemberReport) Member {
			version := int(m.Version)
			if s.Version == 0 && m.Name == s.Member { // nor does it know the others'
				version = 1
			}
			return Member{m.Name, m.Address, Role(m.Role), m.Reachable, m.Ready, m.Applied, m.Lag, m.Problem, version}
		}),
	}
}

func decodeTxn(t *wire.TxnReport) Txn {
	return Txn{
		ID: t.Id, State: State(t.State), Reason: t.Reason, Settled: t.Settled, Age: Seconds(t.Age),
		BranchesComplete: t.Listed, Lenders: append([]string{}, t.Lenders...),
		Branches: convert(t.Branches, func(b *wire.BranchReport) Branch {
			return Branch{b.Participant, b.Nonce, b.Connected, b.Voted, b.Owing, b.Prepared, b.Early}
		}),
	}
}

func decodeParticipant(p *wire.ParticipantReport) Participant {
	return Participant{p.Name, p.Store, p.Retired, (*Seconds)(p.Silent), int(p.Votes), int(p.Acks), int(p.Prepared)}
}
