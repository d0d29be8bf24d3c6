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
	"github.com/optcommit/optcommit/internal/checker"
	"github.com/optcommit/optcommit/internal/testnet"
	"github.com/optcommit/optcommit/internal/transport"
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
	forGood  = time.Hour
)

// shape is what a world is built from. The zero value of each field is usable.
type shape struct {
	seed                  uint64
	memberCount           int
	storeCount            int
	mode                  locks.Mode
	maxDepth              int
	netDelay, diskLatency time.Duration
	retention             time.Duration
	snapshotEntries       uint64
}

// world is a cluster with its participants, and the record of what they saw.
type world struct {
	shape
	t       *testing.T
	ctx     context.Context
	dir     string
	began   time.Time
	net     *testnet.Network
	weather *weather

	members, stores, all []*machine
	initiator            *machine

	installs, cascades atomic.Int64

	mu      sync.Mutex
	txns    []*checker.Txn
	digests map[uint64]checker.Member // the first seen at each log index
}

// newWorld returns once everything is up. It must be called within a bubble.
func newWorld(t *testing.T, s shape) *world {
	s.memberCount, s.storeCount = cmp.Or(s.memberCount, 3), cmp.Or(s.storeCount, 2)
	s.netDelay, s.diskLatency = cmp.Or(s.netDelay, time.Millisecond), cmp.Or(s.diskLatency, time.Millisecond)
	ctx, stop := context.WithCancel(context.Background())
	w := &world{shape: s, t: t, ctx: ctx, dir: scratch(t), began: time.Now(), net: testnet.New(), digests: map[uint64]checker.Member{}}
	w.weather = &weather{rng: w.random(1), delay: s.netDelay, blocked: map[[2]string]time.Time{}}
	w.net.SetRoute(w.weather.route)
	authority, err := certs.NewAuthority()
	must(t, err)
	add := func(name string, role certs.Role, boot func(context.Context, string, *certs.Identity, net.PacketConn, *process) error) *machine {
		id, err := authority.Issue(role, 24*time.Hour, name)
		must(t, err)
		m := &machine{world: w, name: name, addr: fmt.Sprintf("127.0.0.%d:7400", len(w.all)+1), wake: transport.NewSignal()}
		m.boot = func(ctx context.Context, conn net.PacketConn, p *process) error { return boot(ctx, name, id, conn, p) }
		w.all = append(w.all, m)
		return m
	}
	for i := range s.memberCount {
		w.members = append(w.members, add(fmt.Sprint("m", i+1), certs.RoleMember, w.bootMember))
	}
	for i := range s.storeCount {
		w.stores = append(w.stores, add(string(rune('a'+i)), certs.RoleParticipant, w.bootStore))
	}
	w.initiator = add("initiator", certs.RoleParticipant, w.bootClient)

	var machines sync.WaitGroup
	t.Cleanup(func() {
		w.blackout(forGood)
		stop()
		machines.Wait()
	})
	for _, m := range w.all {
		machines.Go(m.supervise)
	}
	w.awaitAllUp()
	return w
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
			w.installs.Add(1)
		}
	}))
}

func (w *world) bootMember(ctx context.Context, name string, id *certs.Identity, conn net.PacketConn, p *process) (err error) {
	peers := map[string]string{}
	for _, m := range w.members {
		peers[m.name] = m.addr
	}
	p.server, err = commitserver.Start(ctx, commitserver.Config{
		Name: name, Dir: filepath.Join(w.dir, name), Identity: id, PacketConn: conn, Peers: peers, Logger: w.logger(name),
		VoteTimeout: voteTimeout, Retention: w.retention, SnapshotEntries: w.snapshotEntries,
	})
	return err
}

func (w *world) bootClient(ctx context.Context, name string, id *certs.Identity, conn net.PacketConn, p *process) (err error) {
	config := participantlib.Config{Identity: id, PacketConn: conn, Timeout: txnTimeout, Logger: w.logger(name)}
	for _, m := range w.members {
		config.Members = append(config.Members, m.addr)
	}
	p.client, err = participantlib.Connect(ctx, config)
	return err
}

func (w *world) bootStore(ctx context.Context, name string, id *certs.Identity, conn net.PacketConn, p *process) (err error) {
	if err = w.bootClient(ctx, name, id, conn, p); err == nil {
		p.store, err = kv.Open(ctx, p.client, name, filepath.Join(w.dir, name, "kv.db"), kv.Options{Mode: w.mode, MaxDepth: w.maxDepth})
	}
	return err
}

// blackout cuts the power of all machines at one instant.
func (w *world) blackout(d time.Duration) {
	for _, m := range w.all {
		m.cutPower(d)
	}
}

// eventually reports whether done came true within patience.
func eventually(done func() bool) bool {
	for began := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > patience {
			return false
		}
	}
	return true
}

func (w *world) awaitAllUp() {
	w.t.Helper()
	var problem string
	if !eventually(func() bool {
		return !slices.ContainsFunc(w.all, func(m *machine) bool {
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
	for _, m := range w.members {
		if p := m.running(); p != nil && p.server.Status().Leading {
			return m
		}
	}
	return w.members[0]
}

func only(m *machine) []*machine { return []*machine{m} }

func except(all []*machine, left ...*machine) []*machine {
	return slices.DeleteFunc(slices.Clone(all), func(m *machine) bool { return slices.Contains(left, m) })
}
