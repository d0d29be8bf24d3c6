package simtest

import (
	"math/rand/v2"
	"slices"
	"time"
)

// A spell is a fault or a calm of a minute or so. It returns when that is over.
type spell func(w *world, rng *rand.Rand)

var outages = []fault{
	{"one machine cut off", cutOffOne},
	{"split in two", splitInTwo},
	{"power loss", cutPowerOfOne},
	{"all members cut off from each other", func(w *world, _ *rand.Rand, d time.Duration) {
		w.weather.block(d, w.members(), w.members())
	}},
	{"all clients cut off", func(w *world, _ *rand.Rand, d time.Duration) {
		w.weather.partition(d, w.clients(), w.members())
	}},
	{"power loss on all members", func(w *world, _ *rand.Rand, d time.Duration) {
		for _, m := range w.members() {
			m.cutPower(d)
		}
	}},
	{"narrow links between members", narrowMembers},
}

// outage lasts minutes. The clients keep trying, but seldom, since each transaction
// costs real time.
func outage(w *world, rng *rand.Rand) {
	f, d := pick(rng, outages...), between(rng, time.Minute, 3*time.Minute)
	w.t.Logf("%v: outage: %s for %v", w.now(), f.name, d)
	f.inject(w, rng, d)
	time.Sleep(time.Second)
	w.pace.set(6 * time.Second)
	time.Sleep(d - 1500*time.Millisecond)
	w.pace.set(0)
	time.Sleep(time.Second)
	w.count(longOutages, 1)
}

// wakings end a quiet spell. Each has only the product's own means of waking the
// clients and stores that have nothing to do with it.
var wakings = []struct {
	name string
	run  func(w *world, rng *rand.Rand)
}{
	{"work", func(w *world, _ *rand.Rand) { w.requireCommit(time.Second, "after a rest") }},
	{"work after the leader has died", func(w *world, _ *rand.Rand) {
		w.leader().cutPower(time.Second)
		w.requireCommit(8*time.Second, "after a rest and a failover")
	}},
	{"a crash in the middle of a commit", crashInCommit},
	{"an initiator dies before it commits", func(w *world, _ *rand.Rand) {
		if w.abandonLocks() {
			w.requireCommit(4*time.Second, "after an initiator died with locks")
		}
	}},
}

// quiet stops all work for long enough that clients and stores rest.
func quiet(w *world, rng *rand.Rand) {
	const watched = 10 * time.Second
	w.pace.set(forever)
	defer w.pace.set(0)
	w.mendDisks()
	time.Sleep(between(rng, 30*time.Second, 45*time.Second) - watched)
	before := w.weather.packetsFrom(w.clients())
	time.Sleep(watched)
	// A client that is awake pings each member ten times a second.
	if sent := w.weather.packetsFrom(w.clients()) - before; sent < 10*len(w.clients())*len(w.members()) {
		w.count(rests, 1)
	}
	waking := pick(rng, wakings...)
	w.t.Logf("%v: a quiet spell ends with: %s", w.now(), waking.name)
	waking.run(w, rng)
}

// crashInCommit cuts the power of the initiator, and of a store or the leader, at
// some step of a commit. No further work follows until all is resolved.
func crashInCommit(w *world, rng *rand.Rand) {
	p := w.initiator.running()
	if p == nil {
		w.t.Error("the initiator is down after a quiet spell")
		return
	}
	tx, record, err := w.work(p.ctx, p, w.writeAll("hot"))
	if err != nil {
		return // as when its clock is far off
	}
	other := pick(rng, w.leader(), pick(rng, w.stores...), pick(rng, w.stores...))
	time.AfterFunc(between(rng, 0, 7*w.netDelay+4*w.diskLatency), func() {
		w.initiator.cutPower(time.Second)
		other.cutPower(time.Second)
	})
	_ = w.commit(p.ctx, tx, record) // recorded
	time.Sleep(time.Second)
	if !within(10*time.Second, w.resolved) {
		w.t.Errorf("%v: 10 s after a crash that followed a rest, a branch is prepared or a commit is owed", w.now())
	}
}

// resolved reports whether no branch is prepared, and the cluster awaits nothing.
func (w *world) resolved() bool {
	return !slices.ContainsFunc(w.all(), func(m *machine) bool {
		p := m.running()
		if p == nil || p.server == nil {
			return p == nil || p.store != nil && p.store.Prepared() > 0
		}
		stats := p.server.Stats()
		return stats.Open+stats.Owed > 0
	})
}
