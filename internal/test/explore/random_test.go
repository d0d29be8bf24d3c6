package explore

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/locktable"
)

var (
	seeds   = flag.Uint64("seeds", 2000, "how many random runs to make")
	from    = flag.Uint64("from", 1, "the first of their seeds")
	oneSeed = flag.Uint64("seed", 0, "make only this random run, and print its steps")
	allHint = flag.Bool("hints", false, "give hints in every random run, not only in those with odd seeds")
)

const maxSteps = 20_000 // far more than a run that ends takes

// kindOfRun is a seed's mode, or "mixed" if each store has its own.
func kindOfRun(seed uint64) (name string, mode int) {
	if mode = int(seed % uint64(len(modes)+1)); mode < len(modes) {
		return modes[mode].name, mode
	}
	return "mixed", -1
}

func randomPlan(rng *rand.Rand, mode int) *plan {
	p := &plan{
		large:       true,
		retention:   time.Duration(1+rng.IntN(3000)) * time.Millisecond,
		maxRetained: 1 + rng.IntN(maxTxns),
	}
	for range 1 + rng.IntN(3) {
		m := mode
		if m < 0 {
			m = rng.IntN(len(modes))
		}
		p.stores = append(p.stores, locktable.Config{Mode: modes[m].mode, MaxDepth: rng.IntN(4)})
	}
	keys := 1 + rng.IntN(maxKeys)
	for range 3 + rng.IntN(maxTxns-2) {
		t := txnPlan{
			deadline: time.Duration(1000+rng.IntN(12_000)) * time.Millisecond,
			dryRun:   rng.IntN(10) == 0,
			direct:   rng.IntN(3) == 0,
		}
		readOnly := rng.IntN(4) == 0
		for range 1 + rng.IntN(3) {
			o := op{rng.IntN(len(p.stores)), rng.IntN(keys), !readOnly && rng.IntN(4) > 0}
			if !slices.Contains(t.ops, op{o.store, o.key, true}) {
				t.ops = append(t.ops, o)
			}
		}
		p.txns = append(p.txns, t)
	}
	p.instants = []time.Duration{time.Second, 3 * time.Second, 6 * time.Second, 10 * time.Second, 20 * time.Second}
	return p
}

// run is one random run. Each kind of step has a weight of its own in each run,
// so some have slow disks, some a slow log and some a slow store.
type run struct {
	*world
	rng    *rand.Rand
	trace  *strings.Builder // nil unless the steps are wanted
	pace   map[kind]int
	slow   int // a node, or none
	faults int
	sights []sight
}

func newRun(seed uint64, trace *strings.Builder) *run {
	r := &run{rng: rand.New(rand.NewPCG(seed, 0)), trace: trace, pace: map[kind]int{}}
	_, mode := kindOfRun(seed)
	p := randomPlan(r.rng, mode)
	if *allHint || seed%2 == 1 {
		addHints(p, r.rng)
	}
	r.log(p.stores, p.txns)
	r.world = newWorld(
		p,
		func(n node) *cell { return &cell{node: n, own: n.moves()} },
		func(c *cell, m *message) (*cell, *outbox) {
			r.log(m)
			out := new(outbox)
			c.handle(m, out)
			c.own, r.sights = c.moves(), append(r.sights, out.sights...)
			return c, out
		},
	)
	for _, k := range []kind{
		command, notice, owed, lateCall, lostTry, proceed, wound, syncDisk, defDeliver, follow, failover,
	} {
		r.pace[k] = 8 << r.rng.IntN(5)
	}
	r.pace[upgrade] = 8
	r.slow, r.faults = r.rng.IntN(2*len(r.nodes)), r.rng.IntN(16)
	return r
}

func (r *run) log(what ...any) {
	if r.trace != nil {
		fmt.Fprintln(r.trace, what...)
	}
}

func (r *run) play() {
	for range maxSteps {
		switch {
		case !r.busy():
			if r.idle() {
				return
			}
		case r.faults > 0 && r.group().optCommitted != 0 && r.rng.IntN(12) == 0:
			r.faults--
			r.loseLeader() // at the worst moment
		case r.faults > 0 && r.rng.IntN(12) == 0:
			r.faults--
			r.fault()
		default:
			r.step()
		}
	}
	violate("non-blocking: the run does not end")
}

func (r *run) step() {
	var chosen *message
	place, total := -1, 0
	consider := func(m *message, i int) {
		weight := r.pace[m.kind]
		if m.node() == r.slow && r.rng.IntN(2) == 0 {
			weight /= 8
		}
		if total += weight; r.rng.IntN(total) < weight {
			chosen, place = m, i
		}
	}
	for i, m := range r.network {
		consider(m, i)
	}
	for _, c := range r.nodes {
		for _, m := range c.own {
			consider(m, -1)
		}
	}
	if place >= 0 {
		r.take(place)
	}
	r.deliver(chosen)
}

func (r *run) fault() {
	switch n := r.rng.IntN(10); {
	case n < 2 && len(r.network) > 0:
		r.log("lost:", r.take(r.rng.IntN(len(r.network))))
	case n < 3 && len(r.network) > 0:
		r.network = append(r.network, r.network[r.rng.IntN(len(r.network))])
	case n < 4:
		r.poll(clientsNode + r.rng.IntN(len(r.nodes)-clientsNode))
	case n < 6:
		// It stops short of the last instant, at which all must be over.
		at := r.group().clock + time.Duration(1+r.rng.IntN(5000))*time.Millisecond
		if at < r.plan.instants[len(r.plan.instants)-1] {
			r.deliver(&message{kind: tick, to: leader, at: at})
		}
	case n < 7:
		r.loseLeader()
	default:
		all := r.nodes[r.rng.IntN(len(r.nodes))].faults()
		if len(all) == 0 {
			return
		}
		if m := all[r.rng.IntN(len(all))]; m.kind == lateCall {
			r.network = append(r.network, m)
		} else {
			r.deliver(m)
		}
	}
}

// loseLeader also loses some of what only the leader had.
func (r *run) loseLeader() {
	before := len(r.network)
	r.deliver(failoverMove)
	for i := len(r.network) - 1; i >= before; i-- {
		if r.rng.IntN(3) == 0 {
			r.log("lost:", r.take(i))
		}
	}
}

func replay(seed uint64) (steps string, v violation) {
	var trace strings.Builder
	v = catch(newRun(seed, &trace).play)
	return trace.String(), v
}

func TestRandomRunsKeepThePromises(t *testing.T) {
	if *oneSeed != 0 {
		steps, v := replay(*oneSeed)
		if t.Log(steps); v != "" {
			t.Fatal(v)
		}
		return
	}
	cascades, commits, aborts := map[string]int{}, 0, 0
	sights := map[sight]int{}
	for seed := *from; seed < *from+*seeds; seed++ {
		r := newRun(seed, nil)
		if v := catch(r.play); v != "" {
			t.Fatalf("violation: %s\nto see the steps: go test ./internal/test/explore -run Random -seed %d -hints=%t",
				v, seed, *allHint)
		}
		name, _ := kindOfRun(seed)
		cascades[name] += r.cascades
		for _, s := range r.sights {
			sights[s]++
		}
		for i := range r.plan.txns {
			if r.group().committed.has(i) && r.clients().txns[i].abortAsked {
				sights[sawCommitDespite]++
			}
			if r.group().committed.has(i) {
				commits++
			} else {
				aborts++
			}
		}
	}
	t.Logf("%d seeds: %d commits, %d aborts; cascading aborts: %v", *seeds, commits, aborts, cascades)
	for name, n := range cascades {
		if (n == 0) != (name == "off") {
			t.Errorf("%d cascading aborts in mode %s", n, name)
		}
	}
	for _, s := range allSights {
		if t.Logf("%s: %d", s, sights[s]); sights[s] == 0 {
			t.Error("that is too seldom for the runs to mean much")
		}
	}
	if commits < aborts/2 {
		t.Error("too few commits for the runs to mean much")
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	for seed := uint64(1); seed <= 50; seed++ {
		first, _ := replay(seed)
		if second, _ := replay(seed); first != second {
			t.Fatalf("seed %d took other steps the second time", seed)
		}
	}
}
