package adminserver

import (
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/wire"
)

// maxListBytes bounds the list in one reply.
const maxListBytes = wire.MaxFrame / 4

// fit encodes as much of a list as belongs in one reply.
func fit[T any, W proto.Message](list []T, encode func(T) W) (out []W) {
	for size := 0; size < maxListBytes && len(out) < len(list); {
		w := encode(list[len(out)])
		out, size = append(out, w), size+proto.Size(w)+4
	}
	return out
}

// validText is for text that may quote a peer or a path. Protocol Buffers carry only UTF-8.
func validText(s string) string { return strings.ToValidUTF8(s, "\ufffd") }

func encodeStatus(s admin.Status) *wire.StatusReport {
	r := &wire.StatusReport{
		Cluster: s.Cluster, Member: s.Member, Leading: s.Leading, Problem: validText(s.Problem), Leader: s.Leader,
		Term: s.Term, Applied: s.Applied, Clients: uint32(s.Clients), Version: uint32(s.Version),
		Open: uint32(s.Open), Unapplied: uint32(s.Unapplied), InDoubt: uint32(s.InDoubt),
		Retained: uint32(s.Retained), Retention: int64(s.Retention), Recoveries: uint32(s.Recoveries),
	}
	for _, m := range s.Members {
		r.Members = append(r.Members, &wire.MemberReport{
			Name: m.Name, Address: validText(m.Address), Role: string(m.Role), Reachable: m.Reachable, Ready: m.Ready,
			Applied: m.Applied, Lag: m.Lag, Problem: validText(m.Problem), Version: uint32(m.Version),
		})
	}
	return r
}

func encodeTxn(t admin.Txn) *wire.TxnReport {
	r := &wire.TxnReport{
		Id: t.ID, State: string(t.State), Reason: t.Reason, Settled: t.Settled, Age: int64(t.Age),
		Listed: t.BranchesComplete, Lenders: t.Lenders,
	}
	for _, b := range t.Branches {
		r.Branches = append(r.Branches, &wire.BranchReport{
			Participant: b.Participant, Nonce: b.Nonce, Connected: b.Connected, Voted: b.Voted, Owing: b.AckOwed,
			Prepared: b.Prepared, Early: b.Early,
		})
	}
	return r
}

func encodeParticipant(p admin.Participant) *wire.ParticipantReport {
	return &wire.ParticipantReport{
		Name: p.Name, Store: p.Store, Retired: p.Retired, Silent: (*int64)(p.Silent),
		Votes: uint32(p.VotesOwed), Acks: uint32(p.AcksOwed), Prepared: uint32(p.InDoubt),
	}
}
