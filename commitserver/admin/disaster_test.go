package admin_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/participantlib"
)

// recoverFrom makes a stopped member the whole cluster, and starts it.
func (r *rig) recoverFrom(name string) member.Recovery {
	r.Helper()
	result, err := commitserver.Recover(r.ctx, r.dataDir(name), r.addrs[name])
	r.must(err)
	r.heal()
	r.start(name)
	r.ready(name)
	return result
}

// loseCommit leaves a commit applied at a, prepared at b, and unknown to m3, with
// all members dead.
func (r *rig) loseCommit() (a, b *store, tx *participantlib.Tx) {
	r.Helper()
	r.found("m1", "m2", "m3")
	r.lead("m1")
	a, b = r.open("a"), r.open("b")
	time.Sleep(2500 * time.Millisecond) // m3 can vouch for the stores' names
	r.isolate("m3")
	tx = r.write("k", a, b)
	r.commitUnheard(tx, b)
	r.kill("m1", "m2", "m3")
	return a, b, tx
}

func (r *rig) awaitDoubt(tx *participantlib.Tx, waiting string) {
	r.Helper()
	r.await("it waits for "+waiting, func() bool {
		x, err := r.servers[r.leader()].Txn(id(tx))
		r.must(err)
		return x.State == admin.InDoubt && x.WaitingFor() == waiting
	})
}

func (r *rig) settle(tx *participantlib.Tx, commit bool) {
	r.Helper()
	x, err := r.admin.Settle(r.ctx, id(tx), commit)
	if r.must(err); (x.State == admin.Committed) != commit || (x.State == admin.Aborted) == commit {
		r.Fatalf("after settling with commit=%t: %+v", commit, x)
	}
}

func TestLostCommitIsNeverRolledBackUnasked(t *testing.T) {
	for name, down := range map[string]bool{"participant stays up": false, "participant was down": true} {
		t.Run(name, func(t *testing.T) {
			virtual(t, func(r *rig) {
				r.configure = func(c *commitserver.Config) { c.Retention = 2 * time.Second }
				a, b, tx := r.loseCommit()
				if down {
					b.kill()
				}
				r.recoverFrom("m3")
				time.Sleep(20 * time.Second) // past the deadline and the retention
				if down {
					b = r.open("b")
				}
				r.awaitDoubt(tx, "an operator; prepared at b")
				time.Sleep(3 * time.Second)
				if b.Prepared() != 1 || r.holds(b, "k", tx) || !r.holds(a, "k", tx) {
					r.Fatal("b did not keep its branch prepared")
				}
				if err := a.client.Outcome(r.ctx, tx.ID()); !errors.Is(err, participantlib.ErrUnknown) {
					r.Fatalf("the outcome is %v, want unknown", err)
				}
				_, err := r.admin.Abort(r.ctx, id(tx))
				r.refused(err, "is in doubt")
				if x := r.show(tx); x.Age > admin.Seconds(time.Minute) {
					r.Errorf("its age is %v", x.Age)
				}
				r.must(r.write("other", a, b).Commit(r.ctx)) // other keys are free

				r.settle(tx, true)
				r.settle(tx, true)
				_, err = r.admin.Settle(r.ctx, id(tx), false)
				r.refused(err, "it has committed")
				r.await("b has applied it", func() bool { return b.Prepared() == 0 && r.holds(b, "k", tx) })
				r.must(a.client.Outcome(r.ctx, tx.ID()))
				r.must(r.write("k", a, b).Commit(r.ctx))
			})
		})
	}
}

func TestSurvivorKeepsWhatItKnows(t *testing.T) {
	virtual(t, func(r *rig) {
		r.configure = func(c *commitserver.Config) { c.Retention = 2 * time.Second }
		r.found("m1", "m2", "m3")
		a, b := r.open("a"), r.open("b")
		tx, aborted := r.write("k", a, b), r.write("other", a)
		_, err := r.admin.Abort(r.ctx, id(aborted))
		r.must(err)
		r.commitUnheard(tx, b)
		b.kill()
		time.Sleep(2500 * time.Millisecond)
		r.kill("m1", "m2", "m3")
		r.recoverFrom("m2")
		time.Sleep(5 * time.Second)
		if x := r.show(tx); x.State != admin.Unapplied || x.Age > admin.Seconds(time.Minute) {
			r.Fatalf("%+v", x)
		}
		b = r.open("b")
		r.must(a.client.WaitApplied(r.within(10*time.Second), tx.ID()))
		if !r.holds(b, "k", tx) {
			r.Fatal("b lacks the commit")
		}
		r.kill("m2")
		r.recoverFrom("m2") // by way of a snapshot
		time.Sleep(4 * time.Second)
		if x := r.show(aborted); x.State != admin.Aborted {
			r.Fatalf("long after the retention, the abort is %+v", x)
		}
	})
}

// A deposed leader's log can hold all the votes of a transaction that the others
// then aborted.
func TestUncommittedTailDecidesNothing(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		a, b := r.open("a"), r.open("b")
		time.Sleep(2500 * time.Millisecond)
		tx := r.write("k", a, b)
		r.sever("m1", "m2")
		r.sever("m1", "m3")
		for _, s := range []string{"a", "b"} {
			for _, m := range []string{"m2", "m3"} {
				r.sever(s, m)
			}
		}
		applied := r.servers["m1"].Status().Applied
		result := r.commitLater(tx)
		time.Sleep(50 * time.Millisecond)
		r.kill("m1")
		_, err := r.admin.Abort(r.ctx, id(tx))
		r.must(err)
		r.kill("m2", "m3")

		if recovery := r.recoverFrom("m1"); recovery.Kept+recovery.Discarded <= applied {
			r.Fatalf("the votes were not in the tail: %+v", recovery)
		}
		r.awaitDoubt(tx, "an operator; prepared at a, b")
		if x := r.show(tx); !x.BranchesComplete || !x.Branches[0].Voted || !x.Branches[1].Voted {
			r.Errorf("the votes that were sent again do not show: %+v", x)
		}
		if err := result(); !errors.Is(err, participantlib.ErrUnknown) {
			r.Fatalf("Commit returned %v, want unknown", err)
		}
		r.settle(tx, false)
		r.await("both have rolled back", func() bool { return a.Prepared()+b.Prepared() == 0 })
		if r.holds(a, "k", tx) || r.holds(b, "k", tx) {
			r.Fatal("an aborted write was committed")
		}
	})
}

func TestBorrowerIsNotSettledAgainstItsLender(t *testing.T) {
	for name, commit := range map[string]bool{"lender commits": true, "lender aborts": false} {
		t.Run(name, func(t *testing.T) {
			virtual(t, func(r *rig) {
				r.found("m1", "m2", "m3")
				r.lead("m1")
				a := r.open("a")
				time.Sleep(2500 * time.Millisecond)
				r.kill("m2", "m3") // m1 goes on with opt-commits for a moment
				lender := r.write("k", a)
				r.commitLater(lender)
				borrower := r.write("k", a)
				r.commitLater(borrower)
				declined := r.write("other", a)
				go func() { _ = declined.Decline(r.ctx) }()
				time.Sleep(50 * time.Millisecond)
				r.kill("m1")
				r.recoverFrom("m1")

				r.awaitDoubt(borrower, "an operator; prepared at a; lender "+lender.ID().String())
				if x := r.show(declined); x.State != admin.Aborted {
					r.Errorf("a declined transaction cannot have committed, but: %+v", x)
				}
				_, err := r.admin.Settle(r.ctx, id(borrower), true)
				r.refused(err, "settle that one first")
				r.settle(lender, commit)
				if !commit {
					_, err = r.admin.Settle(r.ctx, id(borrower), true)
					r.refused(err, "which has aborted")
				}
				r.settle(borrower, commit)
				r.await("a has finished both", func() bool { return a.Prepared() == 0 && r.holds(a, "k", borrower) == commit })
			})
		})
	}
}

func TestOldMembersStopWhenTheyComeBack(t *testing.T) {
	virtual(t, func(r *rig) {
		a, b, tx := r.loseCommit()
		r.recoverFrom("m3")
		r.awaitDoubt(tx, "an operator; prepared at b")
		r.start("m1", "m2") // a majority of the old cluster
		for _, name := range []string{"m1", "m2"} {
			r.refused(r.stopped(name), "from before the cluster was recovered")
		}

		// Out of the survivor's reach they do elect a leader, but nobody heeds it.
		for _, name := range []string{"m1", "m2"} {
			r.sever("m3", name)
		}
		r.start("m1", "m2")
		r.ready("m1", "m2")
		time.Sleep(2 * time.Second)
		other := r.write("other", a, b)
		r.must(other.Commit(r.ctx))
		r.must(a.client.WaitApplied(r.ctx, other.ID())) // until then it is prepared at b too
		if n, applied := b.Prepared(), r.holds(b, "k", tx); n != 1 || applied {
			r.Fatalf("b took an outcome from the old cluster: %d prepared, applied %t", n, applied)
		}
		s, err := r.admin.Status(r.ctx)
		if r.must(err); s.Member != "m3" {
			r.Fatalf("the operator was led to the old cluster: %+v", s)
		}
		r.heal()
		for _, name := range []string{"m1", "m2"} {
			r.refused(r.stopped(name), "from before the cluster was recovered")
		}
	})
}

func TestClusterGrowsAndIsRecoveredAgain(t *testing.T) {
	virtual(t, func(r *rig) {
		a, b, first := r.loseCommit()
		r.recoverFrom("m3")
		r.wipe("m1")
		r.wipe("m2")
		r.add("m1", "m2")
		r.wantVoters("m1", "m2", "m3")
		r.awaitDoubt(first, "an operator; prepared at b")
		time.Sleep(2500 * time.Millisecond)

		r.isolate("m1")
		second := r.write("second", b, a)
		r.commitUnheard(second, a)
		r.kill("m1", "m2", "m3")
		r.recoverFrom("m1")
		r.awaitDoubt(second, "an operator; prepared at a")
		list, err := r.admin.Txns(r.ctx, admin.Filter{State: admin.InDoubt, Limit: 1})
		if r.must(err); list.Total != 2 || len(list.Txns) != 1 || list.Txns[0].ID != first.ID().String() ||
			r.admin.Source().Recoveries != 2 {
			r.Fatalf("in doubt: %+v, with status %+v", list, r.admin.Source())
		}
		r.settle(first, true)
		r.settle(second, true)
		r.await("both are applied", func() bool { return r.holds(b, "k", first) && r.holds(a, "second", second) })

		// The checker expects stores with no past.
		a.kill()
		b.kill()
		r.wipe("m2")
		r.wipe("m3")
		r.add("m2", "m3")
		l := r.startLoadOn(gentle, r.open("c"), r.open("d"))
		l.roll()
		l.finish()
	})
}

// The second recovery discards the entry in which b reported its branch.
func TestDoubtIsReportedAgainAfterAnotherRecovery(t *testing.T) {
	virtual(t, func(r *rig) {
		_, b, tx := r.loseCommit()
		r.recoverFrom("m3")
		viaSurvivor := r.operator("second", "m3")
		r.await("b has reported", func() bool {
			all, _ := viaSurvivor.Participants(r.ctx)
			return slices.ContainsFunc(all, func(p admin.Participant) bool { return p.InDoubt == 1 })
		})
		time.Sleep(200 * time.Millisecond)
		r.kill("m3")
		r.recoverFrom("m3")
		r.awaitDoubt(tx, "an operator; prepared at b")
		r.settle(tx, true)
		r.await("b has applied it", func() bool { return r.holds(b, "k", tx) })
	})
}

func TestRecoverRefusesTheWrongDirectory(t *testing.T) {
	r := newRig(t)
	r.found("m1")
	r.start("m2")
	r.kill("m2")
	for name, want := range map[string]string{
		"m1": "in use", "m2": "never joined", "m3": "not a member's data directory",
	} {
		_, err := commitserver.Recover(r.ctx, r.dataDir(name), "127.0.0.1:7400")
		r.refused(err, want)
	}
}
