package decide

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	// stateVersion is written only for a state that version 1 cannot hold, so members
	// of both versions can read each other's snapshots until the cluster has switched.
	stateVersion = 2
	maxPart      = 1 << 30
)

// Snapshot is an unchanging view of a machine. Equal states give equal bytes.
type Snapshot struct {
	parts []*wire.StatePart // the first lacks the owed commits
	owed  []owedEntry       // in no order
}

type owedEntry struct {
	id txn.ID
	owedCommit
}

func sortedIDs[V any](m map[txn.ID]V) []txn.ID { return slices.SortedFunc(maps.Keys(m), txn.Compare) }

// Snapshot costs time for the work in flight, little for the owed commits, and next
// to none for other outcomes.
func (m *Machine) Snapshot() Snapshot {
	p := &wire.StatePart{Head: &wire.StateHead{
		Version: 1, Now: int64(m.now), Horizon: int64(m.horizon),
		Retention: int64(m.retention), MaxRetained: uint64(m.maxRetained),
	}}
	for _, g := range m.gaps {
		p.Head.Gaps = append(p.Head.Gaps, int64(g.from), int64(g.to))
	}
	for _, s := range m.Stores() {
		p.Stores = append(p.Stores, &wire.Store{Participant: s.Participant, Store: s.Store, Retired: s.Retired})
	}
	for _, records := range []map[txn.ID]*record{m.open, m.inDoubt} {
		for _, id := range sortedIDs(records) {
			r := records[id]
			p.Open = append(p.Open, &wire.OpenTxn{
				Txn: id[:], Opened: int64(r.opened), Branches: txn.EncodeBranches(r.branches), DryRun: r.dryRun,
				Initiator: uint64(r.closer), Voted: r.voted, Wrote: r.wrote, Lends: r.lends, Waiting: r.waiting,
				After: txn.EncodeRefs(slices.Clone(r.after)), InDoubt: r.place < 0,
				Early: encodeEarly(r.early), Working: r.working, Caller: uint64(r.initiator),
			})
			if len(r.early) > 0 || r.initiator != 0 {
				p.Head.Version = stateVersion
			}
		}
	}
	owed := make([]owedEntry, 0, len(m.owed.commits))
	for id, c := range m.owed.commits {
		owed = append(owed, owedEntry{id, *c})
	}
	for _, id := range sortedIDs(m.settled) {
		p.Settled = append(p.Settled, &wire.Settled{Txn: id[:], Commit: m.settled[id].commit, Only: m.settled[id].only})
		if m.settled[id].only != nil {
			p.Head.Version = stateVersion
		}
	}
	s := []*wire.StatePart{p}
	for _, b := range slices.Concat(m.commits.spared, m.commits.buckets) {
		s = append(s, &wire.StatePart{Commits: &wire.Bucket{Span: b.span, Records: b.records}})
	}
	for _, b := range slices.Concat(m.aborts.spared, m.aborts.buckets) {
		s = append(s, &wire.StatePart{Aborts: &wire.Bucket{Span: b.span, Records: b.records}})
	}
	return Snapshot{append(s, &wire.StatePart{End: true}), owed}
}

func encodeEarly(votes []earlyVote) (out []*wire.EarlyVote) {
	for _, e := range votes {
		out = append(out, &wire.EarlyVote{
			Branch: txn.EncodeBranches([]txn.Branch{e.Branch})[0], Wrote: e.wrote, Lends: e.lends,
			After: txn.EncodeRefs(e.after),
		})
	}
	return out
}

// first returns the first part, whole.
func (s Snapshot) first() *wire.StatePart {
	p := s.parts[0]
	whole := &wire.StatePart{Head: p.Head, Stores: p.Stores, Open: p.Open, Settled: p.Settled}
	byID := func(a, b owedEntry) int { return txn.Compare(a.id, b.id) }
	for _, c := range slices.SortedFunc(slices.Values(s.owed), byID) {
		whole.Debts = append(whole.Debts, &wire.Debt{
			Txn: c.id[:], Decided: int64(c.decided), Branches: txn.EncodeBranches(c.branches), Owing: c.owing,
		})
	}
	return whole
}

// WriteTo may run beside changes to the machine.
func (s Snapshot) WriteTo(w io.Writer) (total int64, err error) {
	var frame []byte
	for _, part := range append([]*wire.StatePart{s.first()}, s.parts[1:]...) {
		frame = wire.AppendFrame(frame[:0], part)
		n, err := w.Write(frame)
		if total += int64(n); err != nil {
			return total, err
		}
	}
	return total, nil
}

// Restore reads what a Snapshot wrote.
func Restore(r io.Reader) (*Machine, error) {
	m := New()
	for first := true; ; first = false {
		p := new(wire.StatePart)
		if err := wire.ReadFrame(r, p, maxPart); err != nil {
			return nil, err
		}
		if v := p.GetHead().GetVersion(); first && (v == 0 || v > stateVersion) {
			return nil, fmt.Errorf("the state has format version %d, and this program reads up to version %d",
				v, stateVersion)
		}
		if err := m.load(p); err != nil {
			return nil, err
		}
		if p.End {
			m.linkBorrowers()
			m.spare()
			return m, nil
		}
	}
}

func (m *Machine) load(p *wire.StatePart) error {
	var errs []error
	if h := p.Head; h != nil {
		m.now, m.horizon = time.Duration(h.Now), time.Duration(h.Horizon)
		m.retention, m.maxRetained = time.Duration(h.Retention), int(h.MaxRetained)
		for i := 0; i+1 < len(h.Gaps); i += 2 {
			m.gaps = append(m.gaps, gap{time.Duration(h.Gaps[i]), time.Duration(h.Gaps[i+1])})
		}
	}
	for _, s := range p.Stores {
		if s.Retired {
			m.retired[s.Store] = s.Participant
		} else {
			m.stores[s.Participant] = s.Store
		}
	}
	for _, o := range p.Open {
		errs = append(errs, m.loadRecord(o))
	}
	for _, d := range p.Debts {
		id, idErr := txn.DecodeID(d.Txn)
		branches, err := txn.DecodeBranches(d.Branches)
		if err = errors.Join(idErr, err); err == nil && m.owed.commits[id] != nil {
			err = fmt.Errorf("commit %s is listed twice", id)
		}
		if errs = append(errs, err); err == nil {
			m.owed.add(id, owedCommit{time.Duration(d.Decided), branches, d.Owing})
		}
	}
	for _, s := range p.Settled {
		id, err := txn.DecodeID(s.Txn)
		m.settled[id], errs = ruling{s.Commit, s.Only}, append(errs, err)
	}
	if b := p.Commits; b != nil {
		errs = append(errs, m.commits.load(b.Span, b.Records, true))
	}
	if b := p.Aborts; b != nil {
		errs = append(errs, m.aborts.load(b.Span, b.Records, false))
	}
	return errors.Join(errs...)
}

func (m *Machine) loadRecord(o *wire.OpenTxn) error {
	id, idErr := txn.DecodeID(o.Txn)
	branches, branchesErr := txn.DecodeBranches(o.Branches)
	after, afterErr := txn.DecodeRefs(o.After, txn.MaxBranches*txn.MaxAfter)
	if err := errors.Join(idErr, branchesErr, afterErr); err != nil {
		return err
	}
	if m.open[id] != nil {
		return fmt.Errorf("transaction %s is listed twice", id)
	}
	r := &record{
		id: id, opened: time.Duration(o.Opened), branches: branches, dryRun: o.DryRun,
		closer: txn.Process(o.Initiator), voted: o.Voted, wrote: o.Wrote, lends: o.Lends, waiting: o.Waiting,
		after: after, place: -1, working: o.Working, initiator: txn.Process(o.Caller),
	}
	for _, e := range o.Early {
		b, err := txn.DecodeBranches([]*wire.Branch{cmp.Or(e.Branch, new(wire.Branch))})
		lenders, lendersErr := txn.DecodeRefs(e.After, txn.MaxAfter)
		if err := errors.Join(err, lendersErr); err != nil {
			return err
		}
		r.early = append(r.early, earlyVote{b[0], e.Wrote, e.Lends, lenders})
	}
	if o.InDoubt {
		m.inDoubt[id] = r
	} else {
		m.insert(r)
	}
	return nil
}
