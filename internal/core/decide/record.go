package decide

import (
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// record is an undecided transaction. Bit i of a mask stands for branches[i].
type record struct {
	id        txn.ID
	opened    time.Duration // the stamp of the first command that named it
	branches  []txn.Branch  // nil until a vote or a commit request lists them, and then fixed while open
	dryRun    bool
	initiator txn.Process // if it asked the leader to send prepares

	voted        uint64
	wrote, lends uint64 // both within voted
	waiting      uint64 // in doubt, and known to be prepared

	after     []txn.Ref // lenders that are still open
	borrowers []*record // every open record that has this one in after, and perhaps decided ones
	place     int       // in deadlines; -1 once decided, or in doubt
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
