package admin_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
)

var soak = flag.Bool("soak", false, "run the measurements, on real sockets and in real time")

// The time between a worker's transactions. Commits are what these tests cost, so
// a brisk load is for those that measure pauses or kill a member amid them.
const (
	brisk  = 30 * time.Millisecond
	gentle = 300 * time.Millisecond
)

// roll restarts each member, the leader each time, and then each follower.
func (l *load) roll() {
	for _, leaders := range []bool{true, false} {
		for _, name := range []string{"m1", "m2", "m3"} {
			if leaders {
				l.lead(name)
			}
			l.must(l.servers[name].Shutdown(l.ctx))
			l.kill(name)
			l.progress()
			l.start(name)
			l.ready(name)
			l.healthy()
		}
	}
}

func (r *rig) rollBriefly(think time.Duration) {
	r.found("m1", "m2", "m3")
	l := r.startLoad(think)
	l.roll()
	if pause := l.finish(); pause >= 250*time.Millisecond {
		r.Errorf("commits paused for %v", pause)
	}
}

func TestRollingRestartPausesBriefly(t *testing.T) {
	virtual(t, func(r *rig) { r.rollBriefly(brisk) })
}

// A new leader's news of its followers is from the time without a leader, and
// its predecessor may still look alive.
func TestLeaderHandsOverEvenJustAfterItsElection(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		r.kill("m1")
		var elected string
		for elected == "" {
			time.Sleep(time.Millisecond)
			for name, s := range r.servers {
				if s.Status().Leader == name {
					elected = name
				}
			}
		}
		term := r.servers[elected].Status().Term
		r.must(r.servers[elected].Shutdown(r.ctx))
		r.kill(elected)
		for name, s := range r.servers {
			if status := s.Status(); status.Leader != name || status.Term != term+1 {
				r.Fatalf("%s did not take over: %+v", name, status)
			}
		}
	})
}

func TestMeasureRollingRestart(t *testing.T) {
	if !*soak {
		t.Skip("needs -soak")
	}
	newRig(t).rollBriefly(0)
}

func TestGrowsFromOneToFiveAndShrinksToThree(t *testing.T) {
	virtual(t, func(r *rig) {
		r.configure = func(c *commitserver.Config) { c.SnapshotEntries = 64 } // so that some join by snapshot
		r.found("m1")
		l := r.startLoad(brisk)
		r.add("m2", "m3")
		r.wantVoters("m1", "m2", "m3")
		l.progress()
		r.add("m4", "m5")
		r.wantVoters("m1", "m2", "m3", "m4", "m5")
		l.progress()
		r.admin = r.operator("second", "m5")
		for _, name := range []string{"m1", "m2"} { // the leader, and the clients' only seed
			r.must(r.admin.RemoveMember(r.ctx, name))
			l.progress()
			r.kill(name)
		}
		r.wantVoters("m3", "m4", "m5")
		if pause := l.finish(); pause >= 250*time.Millisecond {
			r.Errorf("commits paused for %v", pause)
		}
	})
}

func TestWipedMemberIsReplaced(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		l := r.startLoad(brisk)
		r.kill("m3")
		r.wipe("m3")
		r.start("m3") // with its old settings
		time.Sleep(time.Second)
		if s := r.servers["m3"].Status(); s.Group != 0 || s.Problem != "waiting to be added to the cluster" {
			r.Fatalf("the wiped member has status %+v", s)
		}
		s, err := r.admin.Status(r.ctx)
		if r.must(err); s.Members[2].Reachable {
			r.Fatalf("the wiped member passes for the old one: %+v", s.Members[2])
		}
		r.refused(r.admin.AddMember(r.ctx, "m3", r.addrs["m3"]), "remove it first")
		r.must(r.admin.RemoveMember(r.ctx, "m3"))
		r.must(r.admin.AddMember(r.ctx, "m3", r.addrs["m3"]))
		r.wantVoters("m1", "m2", "m3")
		r.kill("m1") // the quorum now needs the new member
		l.finish()
	})
}

func TestMemberMovesToANewAddress(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		l := r.startLoad(gentle)
		r.kill("m3")
		r.addrs["m3"] = "127.0.0.3:7400"
		r.founders["m3"] = r.addrs["m3"]
		r.add("m3")
		r.wantVoters("m1", "m2", "m3")
		r.lead("m3")
		r.kill("m1")
		l.finish()
	})
}

func TestCertificatesAreRenewedUnderLoad(t *testing.T) {
	virtual(t, func(r *rig) {
		r.certLife = 6 * time.Second
		r.found("m1", "m2", "m3")
		l := r.startLoad(gentle)
		r.certLife = time.Hour
		for name, role := range r.holders {
			r.issue(role, name)
		}
		time.Sleep(8 * time.Second) // the first ones expire
		r.wantVoters("m1", "m2", "m3")
		r.lead("m2")
		l.finish()
	})
}

func TestLeadershipReturnsToThePreferredMember(t *testing.T) {
	virtual(t, func(r *rig) {
		r.configure = func(c *commitserver.Config) { c.PreferredLeader = "m3" }
		r.found("m1", "m2", "m3")
		l := r.startLoad(gentle)
		r.await("m3 leads", func() bool { return r.leader() == "m3" })
		r.kill("m3")
		other := r.leader()
		term := r.servers[other].Status().Term
		time.Sleep(3 * time.Second)
		if s := r.servers[other].Status(); !s.Leading || s.Term != term {
			r.Fatalf("the stand-in was disturbed: %+v", s)
		}
		r.start("m3")
		r.await("m3 leads again", func() bool { return r.leader() == "m3" })
		l.finish()
	})
}

func TestUnsafeChangesAreRefused(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		r.kill("m3")
		r.healthy()
		r.refused(r.admin.RemoveMember(r.ctx, "m2"), "would lose the quorum")
		r.refused(r.admin.RemoveMember(r.ctx, "m1"), "would lose the quorum")
		r.refused(r.admin.RemoveMember(r.ctx, "m9"), `no member is named "m9"`)
		_, err := r.admin.TransferLeadership(r.ctx, "m3")
		r.refused(err, "not a voter that is ready")
		r.refused(r.admin.AddMember(r.ctx, "m4", "127.0.0.9:7400"), "m4 at 127.0.0.9:7400: no answer")
		r.refused(r.admin.AddMember(r.ctx, "m4", r.addrs["m2"]), "the member there is m2")
		r.refused(r.admin.AddMember(r.ctx, "m 4", r.addrs["m2"]), "not valid")

		r.configure = func(c *commitserver.Config) { c.Peers, c.Join = nil, false }
		r.start("lone")
		r.ready("lone")
		r.refused(r.admin.AddMember(r.ctx, "lone", r.addrs["lone"]), "belongs to another cluster")
		r.kill("lone")
		r.configure = func(c *commitserver.Config) {
			c.Peers, c.Join = map[string]string{"early": r.addrs["early"], "late": "127.0.0.9:7400"}, false
		}
		r.start("early")
		r.refused(r.admin.AddMember(r.ctx, "early", r.addrs["early"]), "waiting to found a cluster")
		r.wantVoters("m1", "m2", "m3")

		r.must(r.admin.RemoveMember(r.ctx, "m3"))
		r.must(r.admin.RemoveMember(r.ctx, "m2"))
		r.refused(r.admin.AddMember(r.ctx, "m2", r.addrs["m2"]), "has been in this cluster before")
		r.refused(r.admin.RemoveMember(r.ctx, "m1"), "would lose the quorum")
	})
}

func TestNewMemberVotesOnlyOnceCaughtUp(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1")
		r.start("m2")
		go func() {
			for len(r.servers["m1"].Status().Members) == 1 {
				time.Sleep(time.Millisecond)
			}
			r.isolate("m2")
		}()
		r.refused(r.admin.AddMember(r.within(3*time.Second), "m2", r.addrs["m2"]), "safe to ask again")
		s, err := r.admin.Status(r.ctx)
		if r.must(err); !s.Leading || s.Members[1].Role != "learner" || s.Members[1].Lag == 0 {
			r.Fatalf("status: %+v", s)
		}
		r.heal()
		r.await("m2 is back", func() bool { return r.servers["m1"].Status().Members[1].Reachable })
		r.must(r.admin.AddMember(r.ctx, "m2", r.addrs["m2"]))
		r.wantVoters("m1", "m2")
	})
}

func TestRequestsUnderWayAreBoundedAndEndWithTheirCaller(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1")
		results := make(chan error)
		ctx, leave := context.WithCancel(r.ctx)
		defer leave()
		const callers = 16
		for i := range callers {
			c := r.operator(fmt.Sprint("caller", i), "m1")
			go func() { results <- c.AddMember(ctx, "m2", "127.0.0.9:7400") }()
		}
		time.Sleep(200 * time.Millisecond)
		_, err := r.admin.Status(r.ctx)
		r.refused(err, "limit of 16 operator requests")
		leave()
		for range callers {
			r.refused(<-results, "")
		}
		time.Sleep(200 * time.Millisecond)
		_, err = r.admin.Status(r.ctx)
		r.must(err)
	})
}

func TestReportsNeedNoLeader(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		r.open("a")
		viaFollower := r.operator("second", "m3")
		s, err := viaFollower.Status(r.ctx)
		if r.must(err); s.Member != "m1" || !s.Leading {
			r.Fatalf("status by way of a follower: %+v", s)
		}
		time.Sleep(time.Second)
		r.kill("m1", "m2")
		time.Sleep(3 * time.Second)
		s, err = viaFollower.Status(r.ctx)
		if r.must(err); s.Member != "m3" || s.Leading || s.Problem != "no leader" || s.Members[0].Reachable ||
			!s.Members[2].Reachable {
			r.Fatalf("status with no leader: %+v", s)
		}
		if all, err := viaFollower.Participants(r.ctx); err != nil || len(all) != 1 {
			r.Fatalf("participants with no leader: %+v, %v", all, err)
		}
		r.refused(viaFollower.RemoveMember(r.within(3*time.Second), "m1"), "no leader was found, so nothing was changed")
		r.kill("m3")
		_, err = viaFollower.Status(r.ctx)
		r.refused(err, r.addrs["m3"]+": no answer")
	})
}

func TestDifferingPeerListsAreNamed(t *testing.T) {
	virtual(t, func(r *rig) {
		for _, name := range []string{"m1", "m2", "m3"} {
			r.sockets[name] = r.listen(name)
			r.founders[name] = r.addrs[name]
		}
		r.configure = func(c *commitserver.Config) {
			if c.Name == "m3" {
				delete(c.Peers, "m2")
			}
		}
		r.start("m1", "m2", "m3")
		for _, name := range []string{"m1", "m2", "m3"} {
			r.refused(r.stopped(name), "peer lists differ")
		}
		r.configure = func(*commitserver.Config) {}
		r.start("m1", "m2", "m3")
		r.wantVoters("m1", "m2", "m3")
	})
}

func TestDirectoryFromAnotherClusterIsNamed(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.kill("m1", "m2", "m3")
		r.must(os.Rename(r.dataDir("m3"), r.dataDir("foreign")))
		r.wipe("m1")
		r.wipe("m2")
		r.start("m1", "m2", "m3")
		r.ready("m1", "m2", "m3")
		r.kill("m3")
		r.wipe("m3")
		r.must(os.Rename(r.dataDir("foreign"), r.dataDir("m3")))
		r.start("m3")
		r.refused(r.stopped("m3"), "is from another cluster")
		r.wantVoters("m1", "m2", "m3")
	})
}

// Otherwise its messages would all be forwarded, no prepare would reach it, and
// the leader would take its store for silent.
func TestClientThatKnowsOnlyAFollowerFindsTheLeader(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		r.lead("m1")
		r.founders = map[string]string{"m3": r.addrs["m3"]}
		a, b := r.open("a"), r.open("b")
		time.Sleep(time.Second)
		if p, err := r.participant("b"); err != nil || p.Silent == nil {
			r.Fatalf("the leader has not heard from %+v (%v)", p, err)
		}
		r.must(r.write("k", a, b).Commit(r.ctx))
	})
}
