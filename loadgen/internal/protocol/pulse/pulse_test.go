package pulse

import (
	"flag"
	"math"
	"slices"
	"testing"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

var seeds = flag.Uint64("seeds", 140, "how many random schedules to run")

func TestRandomCrashesPartitionsAndMergesKeepOneOrder(t *testing.T) {
	commits := 0
	for seed := range *seeds {
		weights := [][]int{ones(3), ones(3), ones(5), {2, 1, 1, 1}, ones(2), {1, 0, 3, 2, 1, 1}, ones(1)}[seed%7]
		w := newWorld(t, seed, Topologies[seed%uint64(len(Topologies))], weights...)
		anyone := func() protocol.Site { return protocol.Site(w.rng.IntN(len(weights))) }
		for range 40 {
			// Short spells break reconfigurations off, and long ones let actions commit.
			for range w.rng.IntN(len(weights) << w.rng.IntN(8)) {
				if !w.step() || w.rng.IntN(12) == 0 {
					w.submit(anyone())
				}
			}
			switch site := anyone(); w.rng.IntN(8) {
			case 0, 1:
				w.partition(protocol.Set(w.rng.Uint64()))
			case 2:
				w.crash(site)
			case 3:
				w.crash(site)
				w.start(site)
			case 4:
				for i := range weights {
					if w.crash(protocol.Site(i)); w.rng.IntN(4) > 0 {
						w.start(protocol.Site(i))
					}
				}
			case 5:
				if len(w.links) > 0 {
					w.sever(w.links[w.rng.IntN(len(w.links))])
				}
			default:
				w.heal()
			}
		}
		commits += len(w.order)
		w.heal()
		w.settle()
		w.wantAllCommitted()
	}
	if commits < 20*int(*seeds) {
		t.Errorf("only %d actions committed among the faults", commits)
	}
}

func (w *world) wantLengths(when string, want ...int) {
	w.t.Helper()
	if w.settle(); !slices.Equal(w.lengths(), want) {
		w.t.Fatalf("%s, the nodes have %v commits, want %v", when, w.lengths(), want)
	}
}

func (w *world) submitEverywhere() {
	for i := range w.machines {
		w.submit(protocol.Site(i))
	}
}

func TestTheMinorityStopsAndLaterCatchesUp(t *testing.T) {
	w := newWorld(t, 1, Ring, ones(7)...)
	w.submitEverywhere()
	w.wantLengths("at first", 7, 7, 7, 7, 7, 7, 7)
	w.partition(0b0000111) // with the root
	w.submitEverywhere()
	w.wantLengths("when split", 7, 7, 7, 11, 11, 11, 11)
	w.heal()
	w.wantLengths("when merged", 14, 14, 14, 14, 14, 14, 14)
}

func TestMinoritiesThatMergeShareTheirCommits(t *testing.T) {
	w := newWorld(t, 1, Mesh, ones(5)...)
	w.partition(0b00001)
	w.submit(1)
	w.wantLengths("without the first", 0, 1, 1, 1, 1)
	w.partition(0b00011)
	w.submit(0)
	w.wantLengths("beside the second", 1, 1, 1, 1, 1)
}

func TestTheQuorumGoesByWeight(t *testing.T) {
	w := newWorld(t, 1, Mesh, 3, 1, 1, 1)
	w.partition(0b0001)
	w.submitEverywhere()
	w.wantLengths("with half the weight on each side", 0, 0, 0, 0)
	w.partition(0b0011)
	w.wantLengths("with two nodes on each side", 2, 2, 0, 0)
}

func TestAfterACrashOfTheWholeQuorumAllMustMeetAndTheOrderReturns(t *testing.T) {
	w := newWorld(t, 1, Mesh, ones(3)...)
	w.settle()
	for _, site := range []protocol.Site{2, 0, 1} {
		w.submit(site)
		w.settle()
	}
	for i, m := range w.machines {
		m.writes = slices.DeleteFunc(m.writes, func(w write) bool { return w.commit != nil }) // none is ever forced
		m.synced = len(m.writes)
		w.crash(protocol.Site(i))
	}
	w.start(0)
	w.start(1)
	w.submit(0)
	w.wantLengths("with a majority back", 0, 0, 3)
	w.start(2)
	w.wantLengths("with all back", 4, 4, 4)
}

func TestARestartedNodeCountsBesideOneThatDidNotCrash(t *testing.T) {
	w := newWorld(t, 1, Mesh, ones(3)...)
	w.settle()
	w.crash(0)
	w.crash(1)
	w.start(1)
	w.submit(1)
	w.wantLengths("without the first", 0, 1, 1)
}

// Each of these ends with a majority that would put another action in the place of a commit.
func TestNoLaterPrimaryOverrulesACommit(t *testing.T) {
	committed := func(w *world) func() bool { return func() bool { return len(w.order) > 0 } }
	for name, script := range map[string]func(w *world){
		"the new root has lost the tail that its child has": func(w *world) {
			w.submit(0)
			w.stepUntil(committed(w))
			w.crash(1)
			w.partition(0b001)
			w.start(1)
			w.submit(1)
		},
		"a restarted node meets one that was not in its primary": func(w *world) {
			w.partition(0b100)
			w.submit(0)
			w.settle()
			w.crash(1)
			w.partition(0b001)
			w.start(1)
			w.submit(2)
		},
		"only the root was installed in a primary with a high number": func(w *world) {
			w.machines[0].change += 100 // as if its links had been flapping
			w.partition(0b010)
			w.stepUntil(func() bool { return w.machines[0].Primary() > 100 })
			w.crash(2)
			w.partition(0b001)
			w.start(2)
			w.submit(1)
			w.stepUntil(committed(w))
			w.partition(0b010)
			w.submit(0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(20) { // which decides how much a crash or a cut loses
				w := newWorld(t, seed, Mesh, ones(3)...)
				w.settle()
				script(w)
				w.settle()
				w.heal()
				w.settle()
				w.wantAllCommitted()
			}
		})
	}
}

func TestALinkOutsideTheTreeFailsUnnoticed(t *testing.T) {
	w := newWorld(t, 1, Ring, ones(5)...)
	w.settle()
	clear(w.sent)
	for _, l := range w.links {
		if l.cut = !w.machines[l.sites[0]].treeLinks().Has(l.sites[1]); l.cut {
			w.sever(l)
		}
	}
	w.submit(3)
	if w.wantLengths("afterwards", 1, 1, 1, 1, 1); w.sent[Explore] > 0 {
		t.Error("the tree was built again")
	}
}

func TestMessagesOnEachLinkDoNotGrowWithTheNodes(t *testing.T) {
	const clients, actions = 64, 1000
	for _, nodes := range []int{7, 14, 50} {
		w := newWorld(t, 1, Grid, ones(nodes)...)
		w.settle()
		clear(w.sent)
		for w.submitted < actions {
			for w.submitted < min(actions, len(w.order)+clients) {
				w.submit(protocol.Site(w.submitted % nodes))
			}
			w.round()
		}
		w.settle()
		w.wantAllCommitted()
		messages := 0
		for _, n := range w.sent {
			messages += n
		}
		each, delta := float64(messages)/float64(nodes-1)/actions, actions/float64(w.pulses)
		if t.Logf("%d nodes: %.3f, with Δ = %.1f", nodes, each, delta); math.Abs(each-(1+2/delta)) > 1e-9 || each > 1.15 {
			t.Errorf("want 1 + 2/Δ messages on each link for each action, and at most 1.15")
		}
	}
}

func TestEveryTopologyConnectsAnyNumberOfNodes(t *testing.T) {
	for topology, links := range map[Topology]int{Mesh: 21, Grid: 8, Ring: 7, Tree: 6, Star: 6} {
		for nodes := 1; nodes <= 12; nodes++ {
			w := newWorld(t, 1, topology, ones(nodes)...)
			w.submitEverywhere()
			w.settle()
			if w.wantAllCommitted(); nodes == 7 && len(w.links) != links {
				t.Errorf("%s has %d links, want %d", topology, len(w.links), links)
			}
		}
	}
}
