package decide

import (
	"container/heap"
	"maps"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/txn"
)

// Defaults and limits. Members must agree on them, so they are part of the log's
// format.
const (
	DefaultRetention   = 2 * time.Minute
	DefaultMaxRetained = 1_000_000

	MaxOpen   = 100_000 // undecided transactions; further ones abort at once
	MaxStores = 10_000  // participants
)

// Effect is a notice that a leader should send.
type Effect struct {
	txn.Notice
	// Decided marks the moment of decision, as against a repeated answer.
	Decided bool

	branches []txn.Branch
	notify   uint64 // of branches
	also     [2]txn.Process
}

// Recipients appends each process that should get the notice, once.
func (e *Effect) Recipients(to []txn.Process) []txn.Process {
	add := func(p txn.Process) {
		if p != 0 && !slices.Contains(to, p) {
			to = append(to, p)
		}
	}
	for i, b := range e.branches {
		if e.notify>>i&1 == 1 {
			add(b.Process)
		}
	}
	add(e.also[0])
	add(e.also[1])
	return to
}

const everyone = ^uint64(0)

// Machine is the replicated state.
type Machine struct {
	now, horizon time.Duration
	retention    time.Duration
	maxRetained  int

	open      map[txn.ID]*record
	deadlines deadlines
	commits   ledger
	aborts    ledger
	debts     map[txn.ID]*debt

	stores  map[string]uint64 // participant to store
	retired map[uint64]string // and the reverse, for good

	gaps    []gap
	doubts  map[txn.ID]*record
	settled map[txn.ID]bool

	// Only in a machine that runs ahead, which keeps no outcomes of its own but
	// those that base has yet to reach.
	base    *Machine
	guessed map[txn.ID]txn.Answer
	unsure  map[txn.ID]bool // base may abort these, so they get no opt-commit

	effects []Effect
}

// record is an undecided transaction. Bit i of a mask stands for branches[i].
type record struct {
	id        txn.ID
	opened    time.Duration
	branches  []txn.Branch // nil until a vote or a commit request lists them
	dryRun    bool
	initiator txn.Process // if it asked the leader to send prepares

	voted, wrote, lends uint64
	waiting             uint64 // in doubt, and known to be prepared

	after     []txn.Ref // lenders that are still open
	borrowers []*record
	place     int // in deadlines; -1 once decided
}

func (r *record) unvoted() uint64 { return (1<<len(r.branches) - 1) &^ r.voted }

// New returns the state of a new cluster.
func New() *Machine {
	return &Machine{
		retention: DefaultRetention, maxRetained: DefaultMaxRetained,
		open: map[txn.ID]*record{}, debts: map[txn.ID]*debt{},
		stores: map[string]uint64{}, retired: map[uint64]string{},
		doubts: map[txn.ID]*record{}, settled: map[txn.ID]bool{},
	}
}

// Ahead returns a machine that starts from m's present state. It must be given
// each command and stamp before m is, and be told of m's decisions by Confirm.
func (m *Machine) Ahead() *Machine {
	a := &Machine{
		base: m, now: m.now, open: map[txn.ID]*record{}, guessed: map[txn.ID]txn.Answer{}, unsure: map[txn.ID]bool{},
		stores: maps.Clone(m.stores), retired: maps.Clone(m.retired),
	}
	for _, r := range m.open {
		c := *r
		c.after, c.borrowers = slices.Clone(r.after), nil
		a.insert(&c)
	}
	a.linkBorrowers()
	return a
}

// Confirm tells a machine that runs ahead that its base has decided id.
func (m *Machine) Confirm(id txn.ID) {
	if r := m.open[id]; r != nil { // only if base had forgotten its lender
		m.decide(r, txn.LenderAborted, 0)
	}
	delete(m.guessed, id)
	delete(m.unsure, id)
}

func (m *Machine) insert(r *record) {
	m.open[r.id] = r
	heap.Push(&m.deadlines, r)
}

func (m *Machine) linkBorrowers() {
	for _, r := range m.open {
		for _, ref := range r.after {
			if lender := m.open[ref.Txn]; lender != nil {
				lender.borrowers = append(lender.borrowers, r)
			}
		}
	}
}

// Apply runs a checked command that was stamped now. The effects are valid until
// the next call that changes the machine.
func (m *Machine) Apply(now time.Duration, from txn.Process, c *txn.Command) []Effect {
	m.Advance(now)
	switch c.Op {
	case txn.OpVote, txn.OpCommit, txn.OpAbort:
		m.deliberate(from, c)
	case txn.OpBind:
		m.bind(c.Participant, c.Store)
	case txn.OpRetire:
		if c.Store == 0 || c.Store == m.stores[c.Participant] { // a late one must spare a successor
			m.retire(c.Participant)
		}
	default:
		if m.base == nil {
			m.administer(c)
		}
	}
	return m.effects
}

// administer runs the commands that cannot lead to an opt-commit.
func (m *Machine) administer(c *txn.Command) {
	switch c.Op {
	case txn.OpApplied:
		m.applied(c)
	case txn.OpDoubt:
		m.doubt(c)
	case txn.OpSettle:
		m.settle(c.Txn, c.Commit)
	case txn.OpSettings:
		m.retention, m.maxRetained = c.Retention, c.MaxRetained
	default:
	}
}

// Advance lets cluster time pass.
func (m *Machine) Advance(now time.Duration) []Effect {
	clear(m.effects)
	m.effects = m.effects[:0]
	if now <= m.now {
		return nil
	}
	m.now = now
	for len(m.deadlines) > 0 && m.deadlines[0].id.Deadline() <= now {
		m.decide(m.deadlines[0], txn.Deadline, 0)
	}
	if m.base == nil {
		m.forget()
	}
	return m.effects
}

// deadlines is a heap of open records, the earliest first.
type deadlines []*record

func (d deadlines) Len() int { return len(d) }

func (d deadlines) Less(i, j int) bool {
	if a, b := d[i].id.Deadline(), d[j].id.Deadline(); a != b {
		return a < b
	}
	return txn.Compare(d[i].id, d[j].id) < 0
}

func (d deadlines) Swap(i, j int) {
	d[i], d[j] = d[j], d[i]
	d[i].place, d[j].place = i, j
}

func (d *deadlines) Push(x any) {
	r := x.(*record)
	r.place, *d = len(*d), append(*d, r)
}

func (d *deadlines) Pop() any {
	last := len(*d) - 1
	r := (*d)[last]
	r.place, (*d)[last], *d = -1, nil, (*d)[:last]
	return r
}
