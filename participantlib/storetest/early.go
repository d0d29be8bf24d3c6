package storetest

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/participantlib"
)

// job is the work of one call: it reads a key, and then sets one to "new". Either may be "".
type job struct{ reads, writes string }

func (j job) String() string {
	return "reads " + cmp.Or(j.reads, "nothing") + " and writes " + cmp.Or(j.writes, "nothing")
}

// voteEarly has the observer begin a transaction, and call p with the hint DoneHere. It
// returns once the store has voted, or else nil if it declines.
func (p *process) voteEarly(j job) *participantlib.Tx {
	r := p.r
	r.Helper()
	tx, err := r.observer.Begin(r.ctx)
	r.must(err, "begin")
	token, err := tx.TokenWith(participantlib.DoneHere)
	r.must(err, "make a token")
	guest, err := p.JoinWith(r.ctx, token, participantlib.JoinOptions{})
	r.must(err, "join")
	if j.reads != "" {
		_, err = p.store.Get(r.ctx, guest, j.reads)
	}
	if j.writes != "" && err == nil {
		err = p.store.Put(r.ctx, guest, j.writes, "new")
	}
	r.must(err, "work in a call")
	receipt := guest.SuccessReceipt()
	r.must(tx.AddReceipt(receipt), "add the receipt")
	if !r.saysEarly(receipt) {
		r.Logf("the store does not vote early for a branch that %v", j)
		tx.Rollback()
		return nil
	}
	for ; ; time.Sleep(5 * time.Millisecond) {
		report, err := r.cluster.Servers[0].Txn(tx.ID().String())
		r.must(errors.Join(err, tx.Err(), r.ctx.Err()), "wait for the early vote")
		if report.State == admin.Aborted {
			r.Fatalf("the store agreed to vote early, and did not vote yes: %s", report.Reason)
		} else if report.HasEarlyVote() {
			return tx
		}
	}
}

func (r *rig) saysEarly(receipt string) bool {
	_, body, _ := strings.Cut(receipt, ".")
	raw, err := base64.RawURLEncoding.DecodeString(body)
	var decoded wire.Receipt
	r.must(errors.Join(err, decoded.UnmarshalVT(raw)), "read the receipt")
	return slices.ContainsFunc(decoded.Notes, (*wire.EntryNote).GetEarly)
}

// startWithData starts a process whose keys a and b are durably "old".
func (r *rig) startWithData() *process {
	r.Helper()
	p := r.start()
	r.must(p.WaitApplied(r.ctx, p.commit("a", "old", "b", "old")), "wait until applied")
	return p
}

func earlyVoterCommitsAndAborts(r *rig) {
	p := r.startWithData()
	if tx := p.voteEarly(job{writes: "a"}); tx != nil {
		tx.Rollback()
		p.expect("a", "old", "an early voter's abort left its write")
	}
	if tx := p.voteEarly(job{writes: "b"}); tx != nil {
		r.must(tx.Commit(r.ctx), "commit an early voter")
		p.expect("b", "new", "an early voter's commit is not visible")
	}
}

func earlyVoterLendsNothing(r *rig) {
	p := r.startWithData()
	tx := p.voteEarly(job{writes: "a"})
	if tx == nil {
		return
	}
	defer tx.Rollback()
	reader := p.write()
	defer reader.Rollback()
	ctx, cancel := context.WithTimeout(r.ctx, settle)
	defer cancel()
	if value, err := p.store.Get(ctx, reader, "a"); err == nil && value == "new" {
		r.Fatal("an early voter's write was lent while its transaction was still working")
	}
}

func earlyVoterKeepsItsLocks(r *rig) { keepsLocks(r, func(p *process) *process { return p }) }

func earlyVoterKeepsItsLocksAfterCrash(r *rig) {
	keepsLocks(r, func(p *process) *process {
		p.crash()
		return r.start()
	})
}

// keepsLocks lets a rival write a key that an early voter has locked. The voter may be
// aborted, as after a restart, but if the rival gets through first, it must not commit.
func keepsLocks(r *rig, meanwhile func(*process) *process) {
	p := r.startWithData()
	for _, j := range []job{{writes: "a"}, {reads: "a", writes: "b"}, {reads: "a"}} {
		tx := p.voteEarly(j)
		if tx == nil {
			continue
		}
		p = meanwhile(p)
		rival := make(chan error, 1)
		var rivalID participantlib.ID
		go func() {
			rival <- p.Run(r.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
				rivalID = tx.ID()
				return p.store.Put(ctx, tx, "a", "rival")
			})
		}()
		time.Sleep(3 * settle)
		overtaken := len(rival) > 0
		outcome := tx.Commit(r.ctx)
		r.must(<-rival, "write behind an early voter")
		if outcome == nil && overtaken {
			r.Fatalf("an early voter that %v lost its lock on a, and committed all the same", j)
		} else if !errors.Is(outcome, participantlib.ErrAborted) {
			r.must(outcome, "commit an early voter")
		}
		p.expect("a", "rival", "an early voter's write was applied after a later one")
		// Or the next crash could bring its prepared branch back, and that would hold up the next rival.
		r.must(p.WaitApplied(r.ctx, rivalID), "wait until applied")
	}
}

// The early voter's transaction never goes on, as if it waited elsewhere for the older one.
func deadlockWithEarlyVoterEnds(r *rig) {
	p := r.startWithData()
	older, err := r.observer.Begin(r.ctx)
	r.must(err, "begin")
	defer older.Rollback()
	younger := p.voteEarly(job{writes: "a"})
	if younger == nil {
		return
	}
	defer younger.Rollback()
	token, err := older.Token()
	r.must(err, "make a token")
	guest, err := p.JoinWith(r.ctx, token, participantlib.JoinOptions{})
	r.must(err, "join")
	defer guest.Rollback()
	ctx, cancel := context.WithTimeout(r.ctx, r.deadlockLimit)
	defer cancel()
	err = p.store.Put(ctx, guest, "a", "older")
	if abort, ok := errors.AsType[*participantlib.AbortError](err); ctx.Err() != nil {
		r.Fatalf("after %v, an older transaction still waits for an early voter", r.deadlockLimit)
	} else if !ok || abort.Reason != participantlib.ReasonConflict {
		r.must(err, "wait for an early voter (a timeout must wrap ErrConflict)")
	}
}
