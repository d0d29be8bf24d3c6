package decide

import (
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// record is an undecided transaction. Bit i of a mask stands for branches[i].
type record struct {
	id        txn.ID
	opened    time.Duration // the stamp of the first command that named it, or of the end of working
	branches  []txn.Branch  // nil until a vote or a commit request lists them, and then fixed while open
	dryRun    bool
	closer    txn.Process // it closed the list, and wants the leader to send prepares; or 0
	initiator txn.Process // if that is another process than closer; or 0

	early   []earlyVote // those that the list, if there is one, does not have; no two of one nonce
	working bool        // only early votes have named it, so no vote is missing yet

	voted        uint64
	wrote, lends uint64 // both within voted
	waiting      uint64 // in doubt, and known to be prepared

	after     []txn.Ref // lenders that are still open
	borrowers []*record // every open record that has this one in after, and perhaps decided ones
	place     int       // in deadlines; -1 once decided, or in doubt
}

// earlyVote is one that came without the list. Its lenders count only once it does.
type earlyVote struct {
	txn.Branch
	wrote, lends bool
	after        []txn.Ref // never changed
}

// complete reports whether r can commit. An empty list commits as it is given.
func (r *record) complete() bool { return r.branches != nil && r.unvoted() == 0 && len(r.after) == 0 }

// countVote notes the vote of branches[i].
func (r *record) countVote(i int, wrote, lends bool) {
	bit := uint64(1) << i
	r.voted |= bit
	if wrote {
		r.wrote |= bit
	}
	if lends {
		r.lends |= bit
	}
}

// stopWorking starts the wait for the transaction's votes.
func (r *record) stopWorking(now time.Duration) {
	if r.working {
		r.working, r.opened = false, now
	}
}

func (r *record) unvoted() uint64 { return (1<<len(r.branches) - 1) &^ r.voted }

func nonces(list []txn.Branch) []uint64 {
	out := make([]uint64, len(list))
	for i, b := range list {
		out[i] = b.Nonce
	}
	return out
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
