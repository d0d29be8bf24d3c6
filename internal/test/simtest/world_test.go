package simtest

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

const (
	// Short timeouts fit more of a transaction's life into a schedule.
	txnTimeout  = 1500 * time.Millisecond
	voteTimeout = 600 * time.Millisecond
	// patience is how long a healthy cluster may take over anything.
	patience = 30 * time.Second
	forever  = time.Hour
)

// shape is what a world is built from. The zero value of each field is usable.
type shape struct {
	seed                  uint64
	memberCount           int
	storeCount            int
	mode                  locks.Mode
	maxDepth              int
	netDelay, diskLatency time.Duration
	bandwidth             float64 // of every machine's link, in bits a second
	clockSpread           time.Duration
	retention             time.Duration
	snapshotEntries       uint64
}

// world is a cluster with its participants, and the record of what they saw.
type world struct {
	shape
	t         *testing.T
	ctx       context.Context
	dir       string
	began     time.Time
	net       *testnet.Network
	weather   *weather
	authority *certs.Authority
	founders  map[string]string // addresses by name
	machines  sync.WaitGroup
	addresses atomic.Int32 // handed out so far

	stores    []*machine
	initiator *machine
	pace      pace

	mu      sync.Mutex
	cluster []*machine // the members, and one that is being added; replaced, never changed
	begun   []participantlib.ID
	txns    []*checker.Txn
	answers []checker.Answer
	digests map[uint64]checker.Member // the first seen at each log index
	tally   tally
}

// newWorld returns once everything is up. It must be called within a bubble.
func newWorld(t *testing.T, s shape) *world {
	s.memberCount, s.storeCount = cmp.Or(s.memberCount, 3), cmp.Or(s.storeCount, 2)
	s.netDelay, s.diskLatency = cmp.Or(s.netDelay, time.Millisecond), cmp.Or(s.diskLatency, time.Millisecond)
	ctx, stop := context.WithCancel(context.Background())
	w := &world{
		shape: s, t: t, ctx: ctx, dir: scratch(t), began: time.Now(), net: testnet.New(),
		founders: map[string]string{}, digests: map[uint64]checker.Member{}, tally: tally{},
	}
	w.weather = newWeather(w.net, s, w.random(1))
	var err error
	w.authority, err = certs.NewAuthority()
	must(t, err)
	for i := range s.memberCount {
		m := w.newMachine(fmt.Sprint("m", i+1), certs.RoleMember, w.bootMember)
		w.cluster, w.founders[m.name] = append(w.cluster, m), m.addr
	}
	for i := range s.storeCount {
		w.stores = append(w.stores, w.newMachine(string(rune('a'+i)), certs.RoleParticipant, w.bootStore))
	}
	w.initiator = w.newMachine("initiator", certs.RoleParticipant, w.bootClient)

	t.Cleanup(func() {
		w.blackout(forever)
		stop()
		w.machines.Wait()
	})
	for _, m := range w.all() {
		m.start()
	}
	w.awaitAllUp()
	return w
}

func (w *world) newAddress() string { return fmt.Sprintf("127.0.0.%d:7400", w.addresses.Add(1)) }

func (w *world) identity(role certs.Role, name string) *certs.Identity {
	id, err := w.authority.Issue(role, 24*time.Hour, name)
	if err != nil {
		panic(err)
	}
	return id
}

// newMachine returns one with an empty disk, a new address and a clock of its own.
func (w *world) newMachine(name string, role certs.Role, boot bootFunc) *machine {
	m := &machine{world: w, name: name, addr: w.newAddress(), identity: w.identity(role, name), boot: boot}
	m.dir, m.wake, m.timeout = filepath.Join(w.dir, m.addr), wait.NewSignal(), txnTimeout
	if rng := w.random(uint64(1000 + w.addresses.Load())); w.clockSpread > 0 {
		w.net.SetClock(m.addr, between(rng, -w.clockSpread, w.clockSpread), pick(rng, 0.95, 0.999, 1.001, 1.05))
	}
	return m
}

// scratch prefers memory: the simulated disk decides what a sync is worth.
func scratch(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "optcommit-simtest-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return dir
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (w *world) random(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(w.seed, stream)) }

func (w *world) now() time.Duration { return time.Since(w.began) }

func (w *world) logger(name string) zerolog.Logger {
	log := zerolog.New(io.Discard).Level(zerolog.InfoLevel)
	if os.Getenv("OPTCOMMIT_TEST_LOG") != "" {
		log = zerolog.New(w.t.Output())
	}
	return log.Hook(zerolog.HookFunc(func(e *zerolog.Event, _ zerolog.Level, message string) {
		e.Stringer("at", w.now()).Str("who", name)
		if message == "Installed remote snapshot" { // Raft tells of it in no other way
			w.count(installs, 1)
		}
	}))
}

func (w *world) bootMember(ctx context.Context, m *machine, conn net.PacketConn, p *process) (err error) {
	config := commitserver.Config{
		Name: m.name, Dir: m.dir, Identity: m.identity, Logger: w.logger(m.name), Join: w.founders[m.name] != m.addr,
		PacketConn:  testnet.Tap(conn, func(payload []byte) { w.overhear(m, payload) }),
		VoteTimeout: voteTimeout, Retention: w.retention, SnapshotEntries: w.snapshotEntries,
	}
	if !config.Join {
		config.Peers = w.founders
	}
	p.server, err = commitserver.Start(ctx, config)
	return err
}

func (w *world) bootClient(ctx context.Context, m *machine, conn net.PacketConn, p *process) (err error) {
	p.client, err = participantlib.Connect(ctx, participantlib.Config{
		Members: addresses(w.members()), Identity: m.identity, PacketConn: conn,
		Timeout: m.timeout, Logger: w.logger(m.name),
	})
	return err
}

func (w *world) bootStore(ctx context.Context, m *machine, conn net.PacketConn, p *process) (err error) {
	if err = w.bootClient(ctx, m, conn, p); err == nil {
		options := kv.Options{Mode: w.mode, MaxDepth: w.maxDepth}
		p.store, err = kv.Open(ctx, p.client, m.name, filepath.Join(m.dir, "kv.db"), options)
	}
	return err
}

func (w *world) members() []*machine {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.cluster
}

func (w *world) clients() []*machine { return append(slices.Clip(w.stores), w.initiator) }

func (w *world) all() []*machine { return slices.Concat(w.members(), w.clients()) }

// blackout cuts the power of all machines at one instant.
func (w *world) blackout(d time.Duration) {
	for _, m := range w.all() {
		m.cutPower(d)
	}
}

// within reports whether done came true before the limit.
func within(limit time.Duration, done func() bool) bool {
	for began := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > limit {
			return false
		}
	}
	return true
}

func eventually(done func() bool) bool { return within(patience, done) }

func (w *world) awaitAllUp() {
	w.t.Helper()
	var problem string
	if !eventually(func() bool {
		return !slices.ContainsFunc(w.all(), func(m *machine) bool {
			p := m.running()
			if problem = m.name + " is not up"; p == nil || p.server == nil {
				return p == nil
			}
			status := p.server.Status()
			problem = fmt.Sprintf("%+v", status)
			return status.Problem != ""
		})
	}) {
		w.t.Fatalf("after %v without faults: %s", patience, problem)
	}
}

// leader returns the member that leads, or else the first.
func (w *world) leader() *machine {
	members := w.members()
	for _, m := range members {
		if p := m.running(); p != nil && p.server.Status().Leading {
			return m
		}
	}
	return members[0]
}

func only(m *machine) []*machine { return []*machine{m} }

func except(all []*machine, left ...*machine) []*machine {
	return slices.DeleteFunc(slices.Clone(all), func(m *machine) bool { return slices.Contains(left, m) })
}

func addresses(machines []*machine) (addrs []string) {
	for _, m := range machines {
		addrs = append(addrs, m.addr)
	}
	return addrs
}
