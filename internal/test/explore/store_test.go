package explore

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/locktable"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// store mirrors participantlib over kvstore. Branches are named by their nonces.
type store struct {
	plan        *plan
	index, life int
	down        bool
	upgraded    bool // it has heard that version 2 is in force
	repeated    set  // hinted transactions that have had their late call in this life, and so used its nonce

	table        *locktable.Table[uint64]
	branches     []*work // by nonce
	memory, disk image
	dirty        bool
	unacked      []uint64
}

// image is a store's file, as it is or as the next sync will leave it.
type image struct {
	data    [maxKeys]string
	records []record // by order; never changed in place
}

type record struct {
	nonce, order uint64
	writes       []locktable.Write
}

func (i image) has(nonce uint64) bool {
	return slices.ContainsFunc(i.records, func(r record) bool { return r.nonce == nonce })
}

type work struct {
	branch.Machine
	op                        op
	calling, late             bool
	share                     uint64 // of the visit that is running; 0 for the one that opened the branch
	unreceipted               bool   // it has the work of a visit whose receipt is never added
	list                      []txn.Branch
	dryRun                    bool
	after                     []uint64
	syncing, contested, ended bool
	recovered, challenged     bool
	token                     token       // of the visit that is running
	closedFor                 txn.Process // the initiator, if this store has closed the list
}

func newStore(p *plan, index int) *store {
	return &store{plan: p, index: index, upgraded: !p.upgrading, table: locktable.New[uint64](p.stores[index])}
}

func (s *store) process() txn.Process { return process(firstStore+s.index, s.life) }

func (s *store) find(nonce uint64) *work {
	if i := slices.IndexFunc(s.branches, func(w *work) bool { return w.Nonce == nonce }); i >= 0 {
		return s.branches[i]
	}
	return nil
}

func (s *store) machine(nonce uint64) *branch.Machine {
	if w := s.find(nonce); w != nil {
		return &w.Machine
	}
	return nil
}

func (s *store) add(w *work) {
	s.branches = append(s.branches, w)
	slices.SortFunc(s.branches, func(a, b *work) int { return cmp.Compare(a.Nonce, b.Nonce) })
}

func (s *store) moves() (all []*message) {
	if s.dirty {
		all = append(all, &message{kind: syncDisk, to: s.process()})
	}
	if !s.upgraded && !s.down {
		all = append(all, &message{kind: upgrade, to: s.process()})
	}
	for _, w := range s.branches {
		if w.contested && (w.State == branch.Working || w.Early) {
			all = append(all, &message{kind: wound, to: s.process(), nonce: w.Nonce})
		}
	}
	return all
}

func (s *store) faults() []*message {
	switch {
	case s.down:
		return nil
	case s.plan.large:
		return []*message{{kind: restart, to: s.process()}, {kind: restart, to: s.process()}, {kind: outage, to: s.process()}}
	}
	return []*message{{kind: restart, to: s.process()}}
}

func (s *store) handle(m *message, out *outbox) {
	switch {
	case m.kind == revive:
		s.recover(out)
	case m.kind == call && s.down:
		out.send(message{kind: receipt, to: process(clientsNode, m.txn), txn: m.txn, failed: true})
	case s.down:
	case m.kind == call || m.kind == lateCall:
		s.call(m, out)
	case m.kind == lostTry:
		if w := s.find(s.nonce(m.txn)); w != nil && !w.unreceipted && !w.recovered {
			w.unreceipted = w.Share(lostShare)
		}
	case m.kind == poll:
		s.poll(m.at, out)
	case m.to != s.process(): // for an earlier life
	case m.kind == notice && m.notice.Prepare != nil:
		s.prepare(m.notice, out)
	case m.kind == notice:
		s.hear(index(m.notice.Txn), m.notice.Answer, out)
	case m.kind == owed:
		for _, ref := range m.refs {
			if w := s.find(ref.Nonce); w == nil {
				s.acknowledge(ref.Nonce)
			} else if w.recovered {
				s.resolve(w, true, out)
			}
		}
	case m.kind == upgrade:
		s.upgraded = true
	case m.kind == wound:
		s.find(m.nonce).contested = false
		s.table.Wound(m.nonce)
	case m.kind == syncDisk:
		s.disk, s.dirty = s.memory, false
		for _, w := range s.branches {
			if w.syncing {
				s.prepared(w, true, out)
			}
		}
	case m.kind == restart:
		s.crash(out)
		s.recover(out)
	case m.kind == outage:
		s.crash(out)
	default:
		panic(m.kind)
	}
	s.drain(out)
	s.branches = slices.DeleteFunc(s.branches, func(w *work) bool { return w.ended })
	s.report(out)
}

// Shares are random in the product. These too add up to no nonce, and to no other sum.
const (
	shareShift = 20
	lostShare  = 1 << 50
)

func isTally(entry txn.Branch) bool { return entry.Nonce >= 1<<shareShift }

func (s *store) nonce(t int) uint64 { return uint64(1000*(t+1) + 100*s.index + 2*s.life) }

func (s *store) call(m *message, out *outbox) {
	nonce := s.nonce(m.txn)
	if m.kind == lateCall {
		if nonce++; s.repeated.has(m.txn) {
			return
		} else if s.plan.txns[m.txn].hints != (hints{}) {
			s.repeated.add(m.txn)
		}
	}
	w := s.find(nonce)
	if w == nil {
		// A handle whose branch has rolled back refuses further work.
		if m.kind == call && m.nonce == nonce {
			out.send(message{kind: receipt, to: process(clientsNode, m.txn), txn: m.txn, failed: true})
			return
		}
		w = &work{Machine: branch.Machine{Nonce: nonce}, late: m.kind == lateCall}
		if s.table.Begin(nonce, locktable.Txn{Started: time.Duration(m.txn), ID: letter(m.txn)}) != nil {
			violate("branch %d exists already", nonce)
		}
		s.add(w)
	} else if w.late {
		return
	} else {
		if w.share = nonce << shareShift; m.token.hint == lastHint {
			w.share <<= 10 // a callee lists it beside the sum of the others
		}
		w.Share(w.share)
	}
	if !w.Enter() {
		violate("branch %d was closed before its work was over", nonce)
	}
	w.op, w.calling, w.token = m.op, true, m.token
	if granted, err := s.table.Acquire(nonce, keyName(m.op.key), m.op.write); err != nil {
		s.act(w, w.Fail(), out)
	} else if granted {
		s.perform(w, out)
	}
}

// perform does an op whose lock was granted.
func (s *store) perform(w *work, out *outbox) {
	key := keyName(w.op.key)
	value, lent, err := s.table.Read(w.Nonce, key)
	if err != nil {
		return // it lost the lock again, and will be told
	}
	read := s.memory.data[w.op.key]
	if lent {
		read = string(value)
	}
	if w.op.write {
		must(s.table.Write(w.Nonce, key, []byte(read+letter(txnOf(w.Nonce)))))
	}
	s.reply(w, read, false, out)
}

func (s *store) reply(w *work, read string, failed bool, out *outbox) {
	if !w.calling {
		return
	}
	w.Leave()
	given, acted := w.token, noHint
	w.calling, w.op, w.token = false, op{}, token{}
	if !failed {
		acted = s.actOnHint(w, given, read, out)
	}
	if t := txnOf(w.Nonce); !w.late {
		out.send(message{
			kind: receipt, from: s.process(), to: process(clientsNode, t), txn: t,
			nonce: cmp.Or(w.share, w.Nonce), value: read, failed: failed, acted: acted,
		})
	}
}

func (s *store) prepare(n txn.Notice, out *outbox) {
	if !branch.Accounted(n.Prepare, s.process(), s.machine) {
		out.multicast(s.process(), txn.Command{Op: txn.OpAbort, Txn: n.Txn, Reason: anyReason, Branches: n.Prepare})
		return
	}
	for _, w := range s.branches {
		if txnOf(w.Nonce) == index(n.Txn) && w.State == branch.Working {
			w.list, w.dryRun = n.Prepare, n.DryRun
			s.act(w, w.Prepare(n.Prepare), out)
		}
	}
}

func (s *store) hear(t int, a txn.Answer, out *outbox) {
	for _, w := range s.branches {
		if txnOf(w.Nonce) != t {
			continue
		}
		if !w.recovered {
			s.act(w, w.Hear(a), out)
		} else if commit, known := branch.Fate(a, w.Nonce); known {
			s.resolve(w, commit, out)
		}
	}
}

func (s *store) lends() bool {
	mode := s.plan.stores[s.index].Mode
	return mode == locktable.Chain || mode == locktable.Hold
}

func (s *store) prepared(w *work, ok bool, out *outbox) {
	w.syncing = false
	s.act(w, w.Prepared(ok, s.memory.has(w.Nonce), s.lends()), out)
}

func (s *store) act(w *work, actions branch.Actions, out *outbox) {
	id := s.plan.id(txnOf(w.Nonce))
	if actions&branch.StartPrepare != 0 {
		if w.dryRun {
			s.table.ForbidLending(w.Nonce)
		}
		must(s.table.Prepare(w.Nonce))
	}
	if actions&branch.VoteYes != 0 {
		vote := txn.Command{
			Op: txn.OpVote, Txn: id, Branches: w.list, DryRun: w.dryRun, Participant: storeName(s.index),
			Store: uint64(s.index), Nonce: w.Nonce, Wrote: s.memory.has(w.Nonce), Lends: s.lends(),
		}
		if vote.Initiator = w.closedFor; w.Early {
			vote.Op = txn.OpEarlyVote
		}
		for _, lender := range w.after {
			vote.Refs = append(vote.Refs, s.plan.ref(lender))
		}
		w.after = nil
		out.multicast(s.process(), vote)
		for _, entry := range w.list {
			if entry.Process == s.process() && isTally(entry) {
				vote.Nonce, vote.Wrote, vote.Lends, vote.Refs = entry.Nonce, false, false, nil
				out.multicast(s.process(), vote)
			}
		}
	}
	if actions&branch.RequestAbort != 0 {
		out.multicast(s.process(), txn.Command{
			Op: txn.OpAbort, Txn: id, Reason: anyReason, Branches: w.list, Initiator: w.closedFor,
		})
	}
	if actions&branch.CancelPrepare != 0 {
		s.prepared(w, false, out)
	}
	if actions&branch.Lend != 0 {
		s.table.Lend(w.Nonce)
	}
	if actions&(branch.Commit|branch.Rollback) != 0 {
		s.reply(w, "", true, out)
		s.finish(w, actions&branch.Commit != 0, out)
		s.act(w, w.Finished(), out)
	}
	if actions&branch.Acknowledge != 0 {
		s.acknowledge(w.Nonce)
	}
}

func (s *store) finish(w *work, commit bool, out *outbox) {
	if commit && w.unreceipted {
		violate("atomic: branch %d commits the work of a call whose receipt was not added", w.Nonce)
	}
	if commit && w.Early {
		out.saw(sawEarlyCommit)
	} else if commit && w.late {
		out.saw(sawRepeatCommit)
	}
	if w.ended = true; commit {
		must(s.table.Commit(w.Nonce))
	} else {
		must(s.table.Abort(w.Nonce))
		s.dropRecord(w.Nonce)
	}
}

// drain acts on the lock table's effects.
func (s *store) drain(out *outbox) {
	for e, ok := s.table.Next(); ok; e, ok = s.table.Next() {
		w := s.find(e.Owner)
		switch {
		case e.Kind == locktable.Apply:
			s.apply(e.Owner, e.Writes)
		case e.Kind == locktable.Contradicted:
			violate("isolated: branch %d committed, and its lender aborted", e.Owner)
		case e.Kind == locktable.Released || w == nil || w.ended:
		case e.Kind == locktable.Granted:
			s.perform(w, out)
		case e.Kind == locktable.Contested:
			w.contested = true
		case e.Kind == locktable.MayVote && len(e.Writes) == 0:
			w.after = e.After
			s.prepared(w, true, out)
		case e.Kind == locktable.MayVote:
			w.after, w.syncing, s.dirty = e.After, true, true
			s.memory.records = append(slices.Clip(s.memory.records), record{e.Owner, e.Order, e.Writes})
		case e.Kind == locktable.Challenged:
			w.challenged = true
			out.saw(sawChallenge)
			s.act(w, w.Fail(), out)
		default: // wounded, cascaded or doomed
			if e.Kind != locktable.Wounded {
				out.cascades++
			}
			s.act(w, w.Fail(), out)
		}
	}
}

func (s *store) apply(nonce uint64, writes []locktable.Write) {
	for _, w := range writes {
		value := &s.memory.data[strings.Index("xy", w.Key)]
		if string(w.Value) != *value+letter(txnOf(nonce)) {
			violate("lenders first: branch %d puts %q over %q", nonce, w.Value, *value)
		}
		*value = string(w.Value)
	}
	s.dropRecord(nonce)
}

func (s *store) freeze() string {
	var b strings.Builder
	fmt.Fprintln(&b, s.process(), s.down, s.upgraded, s.repeated, s.dirty, s.unacked, s.table)
	fmt.Fprintf(&b, "%q %v %q %v", s.memory.data, s.memory.records, s.disk.data, s.disk.records)
	for _, w := range s.branches {
		fmt.Fprintln(&b, *w)
	}
	return b.String()
}

func (s *store) clone() node {
	c := *s
	c.table, c.unacked, c.branches = s.table.Clone(), slices.Clone(s.unacked), nil
	for _, w := range s.branches {
		twin := *w
		c.branches = append(c.branches, &twin)
	}
	return &c
}
