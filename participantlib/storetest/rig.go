package storetest

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/internal/test/testlink"
	"github.com/optcommit/optcommit/participantlib"
)

const (
	// patience bounds one check. It is long, since machines can be busy.
	patience = 2 * time.Minute
	// settle is how long a store is given to do something that it should not.
	settle = 300 * time.Millisecond

	storeName = "store"
)

// rig is one check's cluster and database.
type rig struct {
	testing.TB
	ctx      context.Context
	db       Database
	cluster  *testcluster.Cluster
	observer *participantlib.Client // never cut off
	disk     *logDisk

	retention     time.Duration // from the member's next start; 0 for the default
	deadlockLimit time.Duration // well short of a transaction's timeout
	lendLimit     time.Duration // a store that keeps a borrower waiting for so long does not lend
}

func newRig(t testing.TB, db Database) *rig {
	r := &rig{TB: t, db: db, disk: new(logDisk), deadlockLimit: 30 * time.Second, lendLimit: 2 * settle}
	r.cluster = testcluster.Start(t, testcluster.Options{
		Members: 1, Context: boltfile.WithDisk(context.Background(), r.disk),
		Configure: func(_ int, c *commitserver.Config) { c.VoteTimeout, c.Retention = time.Minute, r.retention },
	})
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	r.ctx = ctx
	r.observer = r.connect(r.cluster).Client
	return r
}

// forget returns once the cluster has forgotten an applied commit, soon after its deadline.
func (r *rig) forget(id participantlib.ID) {
	r.Helper()
	r.retention = time.Millisecond
	r.cluster.Kill(0)
	r.cluster.Restart(0)
	for !errors.Is(r.observer.Outcome(r.ctx, id), participantlib.ErrForgotten) {
		r.must(r.ctx.Err(), "wait until the cluster has forgotten a commit")
		time.Sleep(20 * time.Millisecond)
	}
}

func (r *rig) must(err error, doing string) {
	r.Helper()
	if err != nil {
		r.Fatalf("%s: %v", doing, err)
	}
}

// process stands for one process of an application.
type process struct {
	*participantlib.Client
	r     *rig
	link  *testlink.Conn
	store Store
	stop  func()
}

func (r *rig) connect(cluster *testcluster.Cluster) *process {
	r.Helper()
	link, err := testlink.Listen()
	r.must(err, "listen")
	r.Cleanup(func() { _ = link.Close() })
	config := cluster.ClientConfig()
	_ = config.PacketConn.Close()
	config.PacketConn, config.Timeout = link, time.Minute
	client, err := participantlib.Connect(r.ctx, config)
	r.must(err, "connect")
	p := &process{Client: client, r: r, link: link}
	p.stop = sync.OnceFunc(func() {
		if p.store != nil {
			_ = p.store.Close() // It may have been crashed.
		}
		_ = client.Close()
	})
	r.Cleanup(p.stop)
	return p
}

// start opens the store in a new process.
func (r *rig) start() *process {
	r.Helper()
	p := r.connect(r.cluster)
	store, err := r.db.Open(r.ctx, p.Client, storeName)
	r.must(err, "open the store")
	p.store = store
	return p
}

// crash ends the process, with a power cut if the database can stage one.
func (p *process) crash() {
	p.link.Mute.Store(true)
	if p.r.db.Crash != nil {
		p.r.db.Crash()
	}
	p.stop()
}

// write begins a transaction that puts pairs of keys and values.
func (p *process) write(pairs ...string) *participantlib.Tx {
	p.r.Helper()
	tx, err := p.Begin(p.r.ctx)
	p.r.must(err, "begin")
	for i := 0; i < len(pairs); i += 2 {
		p.r.must(p.store.Put(p.r.ctx, tx, pairs[i], pairs[i+1]), "put "+pairs[i])
	}
	return tx
}

func (p *process) commit(pairs ...string) participantlib.ID {
	p.r.Helper()
	tx := p.write(pairs...)
	p.r.must(tx.Commit(p.r.ctx), "commit")
	return tx.ID()
}

// commitBriefly commits with as early a deadline as the machine's speed allows.
func (p *process) commitBriefly(key, value string) (id participantlib.ID) {
	p.r.Helper()
	put := func(ctx context.Context, tx *participantlib.Tx) error {
		id = tx.ID()
		return p.store.Put(ctx, tx, key, value)
	}
	for timeout := time.Second; ; timeout *= 4 {
		err := p.RunWith(p.r.ctx, participantlib.TxOptions{Timeout: timeout}, put)
		if err == nil || timeout > time.Minute {
			p.r.must(err, "commit")
			return id
		}
	}
}

// prepare starts to commit tx, and returns once the store has voted yes. The
// transaction then waits for the gate's vote.
func (p *process) prepare(tx *participantlib.Tx) (gate testgate.Gate, outcome <-chan error) {
	r := p.r
	r.Helper()
	gate, err := testgate.Join(r.ctx, p.Client, tx)
	r.must(err, "join a second participant")
	done := make(chan error, 1)
	go func() { done <- tx.Commit(r.ctx) }()
	r.awaitVote(tx, done)
	return gate, done
}

// awaitVote returns once the store has voted yes. done has the result of tx.Commit.
func (r *rig) awaitVote(tx *participantlib.Tx, done <-chan error) {
	r.Helper()
	for {
		report, err := r.cluster.Servers[0].Txn(tx.ID().String())
		r.must(err, "ask the cluster for the store's vote")
		if slices.ContainsFunc(report.Branches, func(b admin.Branch) bool { return b.Participant == storeName && b.Voted }) {
			return
		}
		select {
		case err := <-done:
			r.Fatalf("the store did not vote yes: %v", err)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// decideUnheard has tx decided without letting the store hear of it. A deaf
// client soon hangs up, so it goes deaf only after the store's own, slow, vote.
func (p *process) decideUnheard(tx *participantlib.Tx, objection error) (outcome error) {
	p.r.Helper()
	gate, _ := p.prepare(tx)
	p.link.Deaf.Store(true)
	gate.Vote(objection)
	return p.r.observer.Outcome(p.r.ctx, tx.ID())
}

func (p *process) commitUnheard(pairs ...string) participantlib.ID {
	p.r.Helper()
	tx := p.write(pairs...)
	p.r.must(p.decideUnheard(tx, nil), "commit while the store cannot hear")
	return tx.ID()
}

// read returns the value that a committed transaction saw.
func (p *process) read(key string) (value string, err error) {
	err = p.Run(p.r.ctx, func(ctx context.Context, tx *participantlib.Tx) (err error) {
		value, err = p.store.Get(ctx, tx, key)
		return err
	})
	return value, err
}

func (p *process) expect(key, want, why string) {
	p.r.Helper()
	got, err := p.read(key)
	p.r.must(err, "read "+key)
	if got != want {
		p.r.Fatalf("%s: %s is %q, want %q", why, key, got, want)
	}
}
