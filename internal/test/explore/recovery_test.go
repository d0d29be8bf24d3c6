package explore

import (
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/locktable"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// crash loses all that was not synced. Commands already sent may still arrive.
func (s *store) crash(out *outbox) {
	for _, w := range s.branches {
		if s.reply(w, "", true, out); w.Early && s.disk.has(w.Nonce) {
			out.saw(sawEarlyCrash)
		}
	}
	if s.plan.large {
		out.send(message{kind: gone, from: s.process(), to: leader})
	}
	s.table = locktable.New[uint64](s.plan.stores[s.index])
	s.down, s.memory, s.dirty, s.branches, s.unacked = true, s.disk, false, nil, nil
}

func (s *store) recover(out *outbox) {
	s.down = false
	s.life++
	s.repeated = 0
	for _, r := range s.disk.records {
		must(s.table.Recover(r.nonce, r.order, r.writes))
		s.add(&work{Machine: branch.Machine{Nonce: r.nonce, State: branch.Voted}, recovered: true})
		out.multicast(s.process(), txn.Command{Op: txn.OpAbort, Txn: s.plan.id(txnOf(r.nonce)), Reason: anyReason})
	}
}

func (s *store) resolve(w *work, commit bool, out *outbox) {
	if s.finish(w, commit, out); commit {
		s.acknowledge(w.Nonce)
	}
}

// poll is what goes by a participant's clock: deadlines and questions.
func (s *store) poll(now time.Duration, out *outbox) {
	q := message{kind: query, from: s.process(), to: leader}
	for _, w := range s.branches {
		ref := s.plan.ref(w.Nonce)
		if q.refs = append(q.refs, ref); now >= ref.Txn.Deadline() && w.State != branch.Voted {
			s.act(w, w.Fail(), out)
		}
	}
	out.send(q)
}

func (s *store) dropRecord(nonce uint64) {
	if s.memory.has(nonce) {
		s.memory.records = slices.DeleteFunc(slices.Clone(s.memory.records), func(r record) bool { return r.nonce == nonce })
		s.dirty = true
	}
}

func (s *store) acknowledge(nonce uint64) {
	if i, found := slices.BinarySearch(s.unacked, nonce); !found {
		s.unacked = slices.Insert(s.unacked, i, nonce)
	}
}

// report sends "applied" for the commits that are synced. One that still waits
// for its lender is left out, and comes round again as owed.
func (s *store) report(out *outbox) {
	var durable []txn.Ref
	s.unacked = slices.DeleteFunc(s.unacked, func(nonce uint64) bool {
		if !s.disk.has(nonce) {
			durable = append(durable, s.plan.ref(nonce))
			return true
		}
		return s.memory.has(nonce)
	})
	if len(durable) > 0 {
		out.multicast(
			s.process(),
			txn.Command{Op: txn.OpApplied, Participant: storeName(s.index), Store: uint64(s.index), Refs: durable},
		)
	}
}
