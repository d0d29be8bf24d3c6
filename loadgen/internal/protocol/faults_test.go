package protocol_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	p "github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfcommit"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/threepc"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/tunable"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/twopc"
)

const long = time.Minute

// until starts a transaction of three participants, and stops it before a message.
func until(t *testing.T, protocol p.Protocol, kind p.Kind, to p.Site) *world {
	w := newWorld(t, protocol, 3)
	w.start()
	w.runUntil(kind, to)
	return w
}

// kill crashes a site, and loses all messages that are under way.
func (w *world) kill(s p.Site) {
	w.crash(s)
	w.mail = nil
}

func TestTwoPhaseBlocksWhileItsCoordinatorIsDead(t *testing.T) {
	t.Run("before it decides", func(t *testing.T) {
		w := until(t, twopc.New, p.Yes, initiator)
		w.kill(initiator)
		w.pass(long)
		w.want("???")
		w.mend()
		w.want("AAA")
	})
	t.Run("after it decides", func(t *testing.T) {
		w := until(t, twopc.New, p.Commit, b)
		w.kill(initiator)
		w.pass(long)
		w.want("C??", p.Committed)
		w.mend()
		w.want("CCC", p.Committed)
		if got := w.nodes[initiator].live.logged; got != p.None {
			t.Errorf("the coordinator's record is still %v", got)
		}
	})
}

func TestThreePhaseEndsWithoutItsCoordinator(t *testing.T) {
	for name, protocol := range map[string]p.Protocol{"plain": threepc.New, "quorum": threepc.NewQuorum} {
		t.Run(name, func(t *testing.T) {
			w := until(t, protocol, p.Yes, initiator)
			w.kill(initiator)
			w.pass(time.Second)
			w.want("AAA")

			w = until(t, protocol, p.PreCommit, b)
			w.kill(initiator)
			w.pass(time.Second)
			w.want("CCC")

			w = until(t, protocol, p.PreCommit, c)
			w.kill(initiator)
			w.kill(a) // which would have been elected
			w.pass(time.Second)
			w.want("-CC")
			w.mend()
			w.wantAgreement()
		})
	}
}

func TestThreePhaseAbortsWhenTheOnlyCommittableSiteDies(t *testing.T) {
	w := until(t, threepc.New, p.PreCommit, b)
	w.kill(initiator)
	w.kill(a)
	w.pass(time.Second)
	w.want("-AA")
	w.mend()
	w.want("AAA")
}

func TestThreePhaseWaitsForEverySiteAfterATotalFailure(t *testing.T) {
	w := until(t, threepc.New, p.Commit, a)
	for s := range w.txn.Sites().All() {
		w.kill(s)
	}
	for s := range w.txn.Participants.All() {
		w.restart(s)
	}
	w.pass(long)
	w.want("???", p.Committed)
	w.mend()
	w.want("CCC", p.Committed)
}

func TestThreePhaseSplitsUnderAPartition(t *testing.T) {
	w := until(t, threepc.New, p.PreCommit, c)
	w.apart = p.Only(c)
	w.pass(time.Second)
	w.mend()
	w.want("CCA", p.Committed)
}

func TestAQuorumBlocksTheMinorityInstead(t *testing.T) {
	w := until(t, threepc.NewQuorum, p.PreCommit, c)
	w.apart = p.Only(c)
	w.pass(long)
	w.want("CC?", p.Committed)
	w.mend()
	w.want("CCC", p.Committed)

	w = until(t, threepc.NewQuorum, p.PreCommit, b)
	w.apart = p.Only(initiator) | p.Only(a)
	w.pass(long)
	w.want("?AA")
	w.mend()
	w.want("AAA", p.Aborted)
}

func TestSelfCommitEndsWithoutItsInitiator(t *testing.T) {
	w := until(t, selfcommit.New, p.VoteRequest, b) // only a has been asked
	w.kill(initiator)
	w.tick(a, p.Only(initiator))
	w.pass(time.Second)
	w.want("CCC")

	w = until(t, selfcommit.New, p.VoteRequest, b)
	w.kill(initiator)
	w.tick(b, p.Only(initiator)) // b gives up before it hears from a
	w.pass(time.Second)
	w.want("AAA")
}

func TestSelfCommitBlocksOnADeadParticipant(t *testing.T) {
	for stores, op := range map[string]p.Op{"AAA": p.PrepareMarked, "CCC": p.Send} {
		w := newWorld(t, selfcommit.New, 3)
		w.dies = func(s p.Site, e p.Effect) bool { return s == c && e.Op == op }
		w.start()
		w.pass(long)
		w.want("??-")
		w.mend()
		w.want(stores, w.wantAgreement())
	}
}

// The six cases of Table 1 in the paper, each under the faults that it discusses.
// In all of them only participant a has had pre-commit.
func TestTunableConsistency(t *testing.T) {
	const finite, short = time.Second, 300 * time.Millisecond
	partition := func(d time.Duration) func(*world) {
		return func(w *world) {
			w.apart = p.Only(initiator) | p.Only(a)
			w.pass(d)
		}
	}
	committerCrashes := func(d time.Duration) func(*world) {
		return func(w *world) {
			w.kill(initiator)
			w.tick(a, p.Only(initiator))
			w.kill(a)
			w.pass(d)
		}
	}
	faults := []struct {
		name   string
		strike func(*world)
	}{
		{"a short partition", partition(short)},
		{"a long partition", partition(long)},
		{"a short crash after committing", committerCrashes(short)},
		{"a long crash after committing", committerCrashes(long)},
		{"a short crash while waiting", func(w *world) { w.kill(b); w.pass(short) }},
	}
	for _, row := range []struct {
		level   tunable.Level
		timeout time.Duration
		stores  [5]string
	}{
		{tunable.NoLog, finite, [...]string{"CCC", "CAA", "CAA", "CAA", "CAC"}},
		{tunable.Optimistic, finite, [...]string{"CCC", "CAA", "CCC", "CAA", "CAC"}},
		{tunable.Full, finite, [...]string{"CCC", "CAA", "CCC", "CAA", "CCC"}},
		{tunable.NoLog, 0, [...]string{"CCC", "CCC", "CAA", "CAA", "CAC"}},
		{tunable.Optimistic, 0, [...]string{"CCC", "CCC", "CCC", "CCC", "CAC"}},
		{tunable.Full, 0, [...]string{"CCC", "CCC", "CCC", "CCC", "CCC"}},
	} {
		for i, fault := range faults {
			t.Run(fmt.Sprintf("log %s, timeout %v, %s", row.level, row.timeout, fault.name), func(t *testing.T) {
				w := until(t, tunable.New(row.level, row.timeout), p.PreCommit, b)
				fault.strike(w)
				w.mend()
				w.want(row.stores[i], w.told...)
			})
		}
	}
}

func TestTunableBlocksOnlyWithAnInfiniteTimeout(t *testing.T) {
	for _, row := range []struct {
		timeout time.Duration
		stores  string
		told    []p.State
	}{{0, "C??", nil}, {time.Second, "CAA", []p.State{p.None}}} {
		w := until(t, tunable.New(tunable.Full, row.timeout), p.PreCommit, b)
		w.apart = p.Only(initiator) | p.Only(a)
		w.pass(long)
		w.want(row.stores, row.told...)
	}
}

func TestTunableLeavesTheUnknownStateOnlyWithALog(t *testing.T) {
	for level, told := range map[tunable.Level][]p.State{tunable.NoLog: nil, tunable.Optimistic: {p.Committed},
		tunable.Full: {p.Committed}} {
		w := until(t, tunable.New(level, 0), p.PreCommit, b)
		w.kill(initiator)
		w.pass(time.Second)
		w.mend()
		w.want("CCC", told...)
	}
}

func TestTunableIgnoresAPreCommitThatComesTooLate(t *testing.T) {
	w := until(t, tunable.New(tunable.Full, 0), p.PreCommit, a)
	late := w.mail
	w.mail = nil
	w.tick(a, p.Only(initiator))
	w.drain()
	w.want("A??")
	w.mail = slices.Delete(late, 0, 1)
	w.mend()
	w.want("AAA", p.Aborted)
}

// Every protocol keeps to one outcome under the faults that it claims to bear.
func TestRandomSchedules(t *testing.T) {
	for name, row := range map[string]struct {
		protocol       p.Protocol
		crashes, wrong bool // wrong: any delay, loss or suspicion
	}{
		"2pc-direct":         {twopc.New, true, true},
		"3pc":                {threepc.New, true, false},
		"3pc quorum":         {threepc.NewQuorum, true, true},
		"tunable full":       {tunable.New(tunable.Full, 0), true, true},
		"tunable optimistic": {tunable.New(tunable.Optimistic, 0), false, true},
		"selfcommit":         {selfcommit.New, true, true},
	} {
		t.Run(name, func(t *testing.T) {
			const runs = 3000
			outcomes := map[p.State]int{}
			for seed := range uint64(runs) {
				rng := rand.New(rand.NewPCG(seed, 0))
				w := newWorld(t, row.protocol, 1+rng.IntN(3))
				w.logf("seed %d", seed)
				sites := slices.Collect(w.txn.Sites().All())
				if rng.IntN(10) == 0 {
					w.refuses = p.Only(a)
				}
				if row.crashes {
					w.dies = func(p.Site, p.Effect) bool { return rng.IntN(15) == 0 }
				}
				w.start()
				for range 80 {
					s := sites[rng.IntN(len(sites))]
					switch dice := rng.IntN(20); {
					case dice < 13 && len(w.mail) > 0 && row.wrong:
						w.deliver(rng.IntN(len(w.mail)))
					case len(w.mail) > 0 && !row.wrong:
						w.deliver(0)
					case dice == 13 && len(w.mail) > 0:
						w.mail = w.mail[1:]
					case dice == 14 && row.crashes:
						w.crash(s)
					case dice < 17 && dice%2 == 0:
						w.restart(s)
					case row.wrong:
						w.tick(s, p.Set(rng.Uint64()&rng.Uint64())&w.txn.Sites())
					default:
						w.tick(s, w.unreachable(s))
					}
				}
				w.mend()
				outcomes[w.wantAgreement()]++
			}
			if min(outcomes[p.Committed], outcomes[p.Aborted]) < runs/10 {
				t.Errorf("the schedules are too one-sided to mean much: %v", outcomes)
			}
		})
	}
}
