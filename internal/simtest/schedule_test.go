package simtest

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/locks"
)

var (
	first     = flag.Uint64("first", 0, "the seed of the first schedule")
	schedules = flag.Uint64("schedules", 8, "the number of schedules")
)

const faultsPerSchedule = 5

var modes = []locks.Mode{locks.Chain, locks.Hold, locks.Eager, locks.Off}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func between(rng *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(rng.Int64N(int64(most-least)))
}

// A fault starts at once, and is over after d.
var faults = []struct {
	name   string
	inject func(w *world, rng *rand.Rand, d time.Duration)
}{
	{"loss and reordering", func(w *world, rng *rand.Rand, d time.Duration) {
		w.weather.storm(d, pick(rng, 0, 0.05, 0.3), pick(rng, 0, 5*time.Millisecond, 150*time.Millisecond))
	}},
	{"one machine cut off", func(w *world, rng *rand.Rand, d time.Duration) {
		w.weather.partition(d, only(w.victim(rng)), w.all)
	}},
	{"split in two", func(w *world, rng *rand.Rand, d time.Duration) {
		side := []*machine{w.leader(), pick(rng, w.stores...), pick(rng, w.all...)}
		w.weather.partition(d, side, except(w.all, side...))
	}},
	{"one machine deaf", func(w *world, rng *rand.Rand, d time.Duration) { w.weather.block(d, w.all, only(w.victim(rng))) }},
	{"one machine mute", func(w *world, rng *rand.Rand, d time.Duration) { w.weather.block(d, only(w.victim(rng)), w.all) }},
	{"some links cut one way", func(w *world, rng *rand.Rand, d time.Duration) {
		for range len(w.all) {
			w.weather.block(d, only(w.victim(rng)), only(w.victim(rng)))
		}
	}},
	{"restart", func(w *world, rng *rand.Rand, d time.Duration) { w.victim(rng).restart(d) }},
	{"power loss", func(w *world, rng *rand.Rand, d time.Duration) { w.victim(rng).cutPower(d) }},
	{"power loss on a client", func(w *world, rng *rand.Rand, d time.Duration) {
		pick(rng, except(w.all, w.members...)...).cutPower(d)
	}},
	{"power loss everywhere", func(w *world, rng *rand.Rand, d time.Duration) {
		for _, m := range w.all {
			m.cutPower(between(rng, 0, d/2))
		}
	}},
	{"slow disk", func(w *world, rng *rand.Rand, d time.Duration) {
		w.victim(rng).withDisk(func(disk *disk) { disk.stall(d) })
	}},
	{"slow disk, then power loss", func(w *world, rng *rand.Rand, d time.Duration) {
		m := pick(rng, w.victim(rng), pick(rng, w.stores...))
		m.withDisk(func(disk *disk) { disk.stall(d) })
		time.Sleep(d / 4)
		m.cutPower(d / 2)
	}},
	{"failing disk", func(w *world, rng *rand.Rand, _ time.Duration) {
		w.victim(rng).withDisk(func(disk *disk) { disk.fail(1+rng.IntN(4), rng.IntN(2) == 0) })
	}},
	{"wrong opt-commit", wrongOptCommit},
}

// wrongOptCommit has the leader announce opt-commits on votes that nobody else
// will ever see, which is what makes aborts cascade.
func wrongOptCommit(w *world, rng *rand.Rand, d time.Duration) {
	const lease = 150 * time.Millisecond // the leader steps down soon after
	leader, voter := w.leader(), pick(rng, w.stores...)
	w.weather.block(lease, []*machine{leader, voter}, except(w.members, leader))
	time.Sleep(lease)
	leader.cutPower(d)
	voter.cutPower(d / 2)
}

// victim favours the leader.
func (w *world) victim(rng *rand.Rand) *machine {
	return pick(rng, w.leader(), pick(rng, w.members...), pick(rng, w.all...))
}

type tally struct{ schedules, faults, commits, cascades, installs int }

func (a *tally) add(b tally) {
	*a = tally{a.schedules + b.schedules, a.faults + b.faults, a.commits + b.commits, a.cascades + b.cascades, a.installs + b.installs}
}

func runSchedule(t *testing.T, seed uint64) tally {
	rng := rand.New(rand.NewPCG(seed, 0))
	s := shape{
		seed: seed, mode: modes[seed%uint64(len(modes))], maxDepth: pick(rng, 0, 0, 1, 2),
		memberCount: pick(rng, 3, 3, 3, 3, 3, 3, 3, 3, 5, 1), storeCount: pick(rng, 2, 2, 2, 3),
		netDelay: between(rng, 200*time.Microsecond, 6*time.Millisecond), diskLatency: between(rng, 200*time.Microsecond, 6*time.Millisecond),
		retention: pick(rng, time.Millisecond, 0), snapshotEntries: pick[uint64](rng, 8, 32, 128),
	}
	t.Logf("%+v", s)
	w := newWorld(t, s)

	traffic, stop := context.WithCancel(w.ctx)
	var clients sync.WaitGroup
	for i, m := range append([]*machine{w.initiator, w.initiator}, w.stores...) {
		clients.Go(func() { w.client(traffic, m, w.random(uint64(2+i))) })
	}
	var calm time.Time
	for i := range faultsPerSchedule {
		time.Sleep(between(rng, 50*time.Millisecond, 500*time.Millisecond))
		w.compareMembers()
		fault, d := pick(rng, faults...), between(rng, 50*time.Millisecond, time.Second)
		if i == 0 && rng.IntN(2) == 0 { // it needs a healthy cluster
			fault = faults[len(faults)-1]
		} else if rng.IntN(16) == 0 {
			d += 2 * time.Second // connections are given up, and deadlines pass
		}
		t.Logf("%v: %s for %v", w.now(), fault.name, d)
		if end := time.Now().Add(d); end.After(calm) {
			calm = end
		}
		fault.inject(w, rng, d)
	}
	time.Sleep(time.Until(calm))
	stop()
	clients.Wait()
	for _, m := range w.all {
		m.withDisk(func(d *disk) { d.fail(0, false) })
	}
	time.Sleep(50 * time.Millisecond) // for a process whose disk has just failed to notice
	commits := w.audit()
	if n := w.installs.Load(); n > int64(faultsPerSchedule*len(w.members)*2) {
		t.Errorf("%d snapshots were installed: a follower was sent them over and over", n)
	}
	return tally{1, faultsPerSchedule, commits, int(w.cascades.Load()), int(w.installs.Load())}
}

func TestSchedules(t *testing.T) {
	var total tally
	byMode := map[locks.Mode]*tally{locks.Chain: {}, locks.Hold: {}, locks.Eager: {}, locks.Off: {}}
	// The order of goroutines is not seeded, so a short run may need a few more
	// schedules before it has seen everything. A run of fewer than one for each
	// mode is for repeating a seed.
	whole := *schedules >= uint64(len(modes))
	lacking := func() bool { return whole && (total.installs == 0 || byMode[locks.Chain].cascades == 0) }
	for n := uint64(0); n < *schedules || lacking() && n < *schedules+100 && !t.Failed(); n++ {
		seed := *first + n
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				got := runSchedule(t, seed)
				t.Logf("%+v", got)
				total.add(got)
				byMode[modes[seed%uint64(len(modes))]].add(got)
			})
		})
	}
	for _, mode := range modes {
		t.Logf("%-5s %+v", mode, *byMode[mode])
	}
	t.Logf("total %+v", total)
	if lacking() || whole && total.commits < 10*total.schedules {
		t.Error("the run did too little: it needs a snapshot install, a cascading abort in mode chain, and 10 commits a schedule")
	}
	if n := byMode[locks.Off].cascades; n > 0 {
		t.Errorf("%d aborts cascaded in mode off", n)
	}
}
