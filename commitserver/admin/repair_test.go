package admin_test

import (
	"errors"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/participantlib"
)

func TestStuckTransactionIsExplainedAndAborted(t *testing.T) {
	virtual(t, func(r *rig) {
		r.configure = func(c *commitserver.Config) { c.VoteTimeout = time.Minute }
		r.found("m1", "m2", "m3")
		a, b := r.open("a"), r.open("b")
		done, stuck := r.write("done", a), r.write("k", a, b)
		r.must(done.Commit(r.ctx))
		if x := r.show(stuck); x.State != admin.Unseen {
			r.Fatalf("before Commit: %+v", x)
		}
		r.isolate("b")
		result := r.commitLater(stuck)
		time.Sleep(3 * time.Second)

		list, err := r.admin.Txns(r.ctx, admin.Filter{MinAge: time.Second, State: admin.Open, Participant: "b"})
		if r.must(err); list.Total != 1 || list.Txns[0].ID != stuck.ID().String() ||
			list.Txns[0].WaitingFor() != "vote of b" {
			r.Fatalf("list: %+v", list)
		}
		if x := list.Txns[0]; !x.Branches[0].Connected || x.Branches[1].Connected {
			r.Errorf("only a is connected, but: %+v", x)
		}
		for _, f := range []admin.Filter{{MinAge: time.Minute}, {State: admin.InDoubt}, {Participant: "c"}} {
			if list, err := r.admin.Txns(r.ctx, f); err != nil || list.Total != 0 {
				r.Errorf("%+v selects %+v, %v", f, list, err)
			}
		}
		if p, err := r.participant("b"); err != nil || p.VotesOwed != 1 || *p.Silent < admin.Seconds(3*time.Second) {
			r.Errorf("participant b: %+v, %v", p, err)
		}

		_, err = r.admin.Settle(r.ctx, id(stuck), true)
		r.refused(err, "is not in doubt")
		_, err = r.admin.Settle(r.ctx, id(done), false)
		r.refused(err, "is not in doubt: it has committed")
		_, err = r.admin.Abort(r.ctx, id(done))
		r.refused(err, "has committed")
		_, err = r.admin.Abort(r.ctx, txn.NewID(7, time.Minute).String())
		r.refused(err, "belongs to cluster 0000000000000007")
		_, err = r.admin.Abort(r.ctx, txn.NewID(txn.ID(done.ID()).Cluster(), time.Hour).String())
		r.refused(err, "too far ahead")

		x, err := r.admin.Abort(r.ctx, id(stuck))
		if r.must(err); x.State != admin.Aborted || x.Reason != "operator" {
			r.Fatalf("after the abort: %+v", x)
		}
		if abort, ok := errors.AsType[*participantlib.AbortError](result()); !ok ||
			abort.Reason != participantlib.ReasonOperator {
			r.Fatalf("Commit returned %v", abort)
		}
		_, err = r.admin.Settle(r.ctx, id(stuck), false)
		r.refused(err, "is not in doubt: it has aborted")
	})
}

// commitUnheard commits tx while s can vote, but hears nothing after the prepare.
func (r *rig) commitUnheard(tx *participantlib.Tx, s *store) {
	r.Helper()
	result := r.commitLater(tx)
	for s.Prepared() == 0 {
		time.Sleep(100 * time.Microsecond)
	}
	r.sever("", s.name)
	r.must(result())
}

func TestOnlyASilentStoreIsRetired(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		a, b := r.open("a"), r.open("b")
		time.Sleep(admin.RetireAfter)
		tx := r.write("k", a, b)
		r.commitUnheard(tx, b)
		b.kill()
		r.heal()
		time.Sleep(time.Second)
		if x := r.show(tx); x.State != admin.Unapplied || x.WaitingFor() != "acknowledgement of b" {
			r.Fatalf("%+v", x)
		}
		old, err := r.participant("b")
		if r.must(err); old.AcksOwed != 1 {
			r.Fatalf("%+v", old)
		}
		r.refused(r.admin.Retire(r.ctx, old), "was heard from")
		r.kill("m2") // so that it has never heard from b, as a follower may not have
		r.start("m2")
		r.ready("m2")
		r.lead("m2")
		r.refused(r.admin.Retire(r.ctx, old), "leader is too new")
		time.Sleep(admin.RetireAfter - time.Second)
		_, err = r.tryOpen("b", "successor.db") // its calls are not the old store's
		r.refused(err, "belongs to another store")
		time.Sleep(time.Second)
		alive, err := r.participant("a")
		r.must(err)
		r.refused(r.admin.Retire(r.ctx, alive), "was heard from")

		r.must(r.admin.Retire(r.ctx, old))
		if x := r.show(tx); x.State != admin.Committed {
			r.Fatalf("%+v", x)
		}
		_, err = r.tryOpen("b", "b.db")
		r.refused(err, "was retired")
		successor, err := r.tryOpen("b", "successor.db")
		r.must(err)
		r.must(r.admin.Retire(r.ctx, old)) // a repeat spares the successor
		r.must(r.write("k", a, successor).Commit(r.ctx))
	})
}
