package simtest

import (
	"math/rand/v2"
	"time"

	"github.com/optcommit/optcommit/certs"
)

// A fault starts at once, and is over after d.
type fault struct {
	name   string
	inject func(w *world, rng *rand.Rand, d time.Duration)
}

var faults = []fault{
	{"loss and reordering", func(w *world, rng *rand.Rand, d time.Duration) {
		w.weather.storm(d, pick(rng, 0, 0.05, 0.3), pick(rng, 0, 5*time.Millisecond, 150*time.Millisecond))
	}},
	{"one machine cut off", cutOffOne},
	{"split in two", splitInTwo},
	{"one machine deaf", func(w *world, rng *rand.Rand, d time.Duration) {
		w.weather.block(d, w.all(), only(w.victim(rng)))
	}},
	{"one machine mute", func(w *world, rng *rand.Rand, d time.Duration) {
		w.weather.block(d, only(w.victim(rng)), w.all())
	}},
	{"some links cut one way", func(w *world, rng *rand.Rand, d time.Duration) {
		for range w.all() {
			w.weather.block(d, only(w.victim(rng)), only(w.victim(rng)))
		}
	}},
	{"narrow uplink", func(w *world, rng *rand.Rand, d time.Duration) { w.narrow(rng, d, only(w.victim(rng)), w.all()) }},
	{"narrow downlink", func(w *world, rng *rand.Rand, d time.Duration) {
		w.narrow(rng, d, w.all(), only(w.victim(rng)))
	}},
	{"narrow links between members", narrowMembers},
	{"the MTU falls", func(w *world, rng *rand.Rand, _ time.Duration) {
		w.weather.lowerMTU(pick(rng, 1200, 1252, 1372))
		w.count(mtuFalls, 1)
	}},
	{"a clock steps and drifts", stepClock},
	{"restart", func(w *world, rng *rand.Rand, d time.Duration) { w.victim(rng).restart(d) }},
	{"power loss", cutPowerOfOne},
	{"power loss on a client", func(w *world, rng *rand.Rand, d time.Duration) { pick(rng, w.clients()...).cutPower(d) }},
	{"power loss everywhere", func(w *world, rng *rand.Rand, d time.Duration) {
		for _, m := range w.all() {
			m.cutPower(between(rng, 0, d/2))
		}
	}},
	{"an initiator dies before it commits", func(w *world, _ *rand.Rand, _ time.Duration) { w.abandonLocks() }},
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
	wrongOptCommit,
}

// wrongOptCommit has the leader announce opt-commits on votes that nobody else
// will ever see, which is what makes aborts cascade.
var wrongOptCommit = fault{"wrong opt-commit", func(w *world, rng *rand.Rand, d time.Duration) {
	const lease = 150 * time.Millisecond // the leader steps down soon after
	leader, voter := w.leader(), pick(rng, w.stores...)
	w.weather.block(lease, []*machine{leader, voter}, except(w.members(), leader))
	time.Sleep(lease)
	leader.cutPower(d)
	voter.cutPower(d / 2)
}}

// victim prefers the leader.
func (w *world) victim(rng *rand.Rand) *machine {
	return pick(rng, w.leader(), pick(rng, w.members()...), pick(rng, w.all()...))
}

func cutOffOne(w *world, rng *rand.Rand, d time.Duration) {
	w.weather.partition(d, only(w.victim(rng)), w.all())
}

func splitInTwo(w *world, rng *rand.Rand, d time.Duration) {
	side := []*machine{w.leader(), pick(rng, w.stores...), pick(rng, w.all()...)}
	w.weather.partition(d, side, except(w.all(), side...))
}

func cutPowerOfOne(w *world, rng *rand.Rand, d time.Duration) { w.victim(rng).cutPower(d) }

// narrow has a queue that is either shallow or bloated.
func (w *world) narrow(rng *rand.Rand, d time.Duration, from, to []*machine) {
	w.weather.throttle(d, from, to, pick(rng, 32e3, 128e3, 512e3), pick(rng, 20*time.Millisecond, 3*time.Second))
}

func narrowMembers(w *world, rng *rand.Rand, d time.Duration) {
	for _, m := range w.members() {
		w.narrow(rng, d, only(m), w.members())
	}
}

// stepClock is permanent. The steps of one schedule stay within the hour by which
// certificates are dated back.
func stepClock(w *world, rng *rand.Rand, _ time.Duration) {
	most := pick(rng, 100*time.Millisecond, 3*time.Second, 7*time.Minute)
	w.net.SetClock(w.victim(rng).addr, between(rng, -most, most), pick(rng, 0.5, 0.9, 1, 1.1, 2))
	w.count(clockSteps, 1)
}

// abandonLocks has a new initiator lock a key in each store, and die. Its deadline
// is later than the audit waits, so the stores must find out that it is gone.
func (w *world) abandonLocks() (locked bool) {
	m := w.newMachine("visitor", certs.RoleParticipant, w.bootClient)
	m.timeout = 4 * time.Minute
	m.start()
	defer m.scrap()
	var p *process
	if !within(time.Second, func() bool { p = m.running(); return p != nil }) {
		return false
	}
	defer time.AfterFunc(time.Second, m.scrap).Stop() // it may be waiting for a lock
	if _, _, err := w.work(p.ctx, p, w.writeAll("hot")); err != nil {
		return false
	}
	w.count(deadInitiators, 1)
	return true
}
