package simtest

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/locks"
)

var (
	first     = flag.Uint64("first", 0, "the seed of the first schedule")
	schedules = flag.Uint64("schedules", uint64(len(spells)), "the number of schedules")
)

const faultsPerSchedule = 6

// A seed takes its turn in each of these lists, whose lengths have no common factor.
var (
	modes  = []locks.Mode{locks.Chain, locks.Hold, locks.Eager, locks.Off}
	spells = []spell{nil, quiet, nil, outage, nil, quiet, nil}
)

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func between(rng *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(rng.Int64N(int64(most-least)))
}

func drawShape(seed uint64, rng *rand.Rand) shape {
	return shape{
		seed: seed, mode: modes[seed%uint64(len(modes))], maxDepth: pick(rng, 0, 0, 1, 2),
		memberCount: pick(rng, 3, 3, 3, 3, 3, 3, 3, 3, 5, 1), storeCount: pick(rng, 2, 2, 2, 3),
		netDelay:    between(rng, 200*time.Microsecond, 6*time.Millisecond),
		diskLatency: between(rng, 200*time.Microsecond, 6*time.Millisecond),
		bandwidth:   pick(rng, 0, 0, 2e6, 10e6), clockSpread: pick(rng, 0, time.Second, 10*time.Minute),
		retention: pick(rng, time.Millisecond, 0), snapshotEntries: pick[uint64](rng, 8, 32, 128),
	}
}

func runSchedule(t *testing.T, seed uint64) tally {
	rng := rand.New(rand.NewPCG(seed, 0))
	s := drawShape(seed, rng)
	t.Logf("%+v", s)
	w := newWorld(t, s)

	traffic, stop := context.WithCancel(w.ctx)
	operating, giveUp := context.WithCancel(w.ctx)
	var clients, operator sync.WaitGroup
	asker := w.newAsker()
	clients.Go(func() { w.keepAsking(traffic, asker) })
	for i, m := range append(w.clients(), w.initiator) {
		clients.Go(func() { w.client(traffic, m, w.random(uint64(10+i))) })
	}
	if rng.IntN(3) == 0 {
		operator.Go(func() {
			if err := w.operate(operating, w.random(2)); err != nil {
				t.Errorf("after %v without faults: %v", patience, err)
			}
		})
	}
	w.strike(rng, spells[seed%uint64(len(spells))])
	stop()
	w.mendDisks()
	defer time.AfterFunc(patience, giveUp).Stop()
	clients.Wait()
	operator.Wait()

	w.count(commits, w.audit())
	w.count(overflows, w.net.Overflows())
	got := w.counted()
	if got[installs] > faultsPerSchedule*len(w.members())*2 {
		t.Errorf("%d snapshots were installed: a follower was sent them over and over", got[installs])
	}
	if s.mode == locks.Off && got[cascades] > 0 {
		t.Errorf("%d aborts cascaded in mode off", got[cascades])
	}
	return got
}

// strike injects faults, which may overlap, and perhaps a spell between two of them.
// It returns when all are over.
func (w *world) strike(rng *rand.Rand, long spell) {
	calm, spellAfter := time.Now(), rng.IntN(faultsPerSchedule)
	for i := range faultsPerSchedule {
		time.Sleep(between(rng, 50*time.Millisecond, 800*time.Millisecond))
		w.compareMembers()
		f, d := pick(rng, faults...), between(rng, 50*time.Millisecond, time.Second)
		if i == 0 && rng.IntN(2) == 0 { // it needs a healthy cluster
			f = wrongOptCommit
		} else if rng.IntN(16) == 0 {
			d += 2 * time.Second // connections are given up, and deadlines pass
		}
		w.t.Logf("%v: %s for %v", w.now(), f.name, d)
		if end := time.Now().Add(d); end.After(calm) {
			calm = end
		}
		f.inject(w, rng, d)
		if i == spellAfter && long != nil {
			time.Sleep(between(rng, 0, d))
			long(w, rng)
		}
	}
	time.Sleep(time.Until(calm))
}

func (w *world) mendDisks() {
	for _, m := range w.all() {
		m.withDisk(func(d *disk) { d.fail(0, false) })
	}
	time.Sleep(50 * time.Millisecond) // for a process whose disk has just failed to notice
}

// watchdog ends the program if a schedule stands still. Virtual time stops while a
// goroutine spins or waits for a mutex, so no limit within the bubble would be reached.
func watchdog(seed uint64) *time.Timer {
	return time.AfterFunc(3*time.Minute, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("schedule %d has run for 3 minutes of real time: look for a goroutine that is not durable", seed))
	})
}

func TestSchedules(t *testing.T) {
	total, ran := tally{}, uint64(0)
	// The order of goroutines is not seeded, so a short run may need a few more
	// schedules before it has seen everything. A run of fewer than one for each
	// spell is for repeating a seed.
	whole := *schedules >= uint64(len(spells))
	for ; ran < *schedules || whole && len(total.lacking()) > 0 && ran < *schedules+100 && !t.Failed(); ran++ {
		seed := *first + ran
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			defer watchdog(seed).Stop()
			synctest.Test(t, func(t *testing.T) {
				got := runSchedule(t, seed)
				t.Log(got)
				total.add(got)
			})
		})
	}
	t.Logf("total schedules=%d %v", ran, total)
	if whole && (len(total.lacking()) > 0 || total[commits] < 10*int(ran)) {
		t.Errorf("the run did too little: it needs 10 commits a schedule, and each event once; it lacks %v", total.lacking())
	}
}
