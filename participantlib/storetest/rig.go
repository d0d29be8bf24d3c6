package storetest

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/testcluster"
	"github.com/optcommit/optcommit/internal/testlink"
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
}

func newRig(t testing.TB, db Database, patience time.Duration) *rig {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1, Configure: func(_ int, c *commitserver.Config) { c.VoteTimeout = time.Minute }})
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	r := &rig{TB: t, ctx: ctx, db: db, cluster: cluster}
	r.observer = r.connect(cluster).Client
	return r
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

// commitLater commits in the background, until the process stops.
func (p *process) commitLater(tx *participantlib.Tx) <-chan error {
	done := make(chan error, 1)
	go func() { done <- tx.Commit(p.r.ctx) }()
	return done
}

// commitUnheard commits a transaction without letting the store hear of it.
func (p *process) commitUnheard(pairs ...string) participantlib.ID {
	p.r.Helper()
	tx := p.write(pairs...)
	p.link.Deaf.Store(true)
	p.commitLater(tx)
	p.r.must(p.r.observer.Outcome(p.r.ctx, tx.ID()), "commit while the store cannot hear")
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

// veto is a second participant in a transaction. It keeps the transaction
// undecided until it is told to vote no.
type veto chan struct{}

func (p *process) addVeto(tx *participantlib.Tx) veto {
	p.r.Helper()
	v := make(veto)
	participant, err := participantlib.Register(p.r.ctx, p.Client, "veto", v)
	p.r.must(err, "register a second participant")
	_, err = participant.Join(p.r.ctx, tx)
	p.r.must(err, "join a second participant")
	return v
}

func (v veto) Prepare(ctx context.Context) (participantlib.Vote, error) {
	select {
	case <-v:
	case <-ctx.Done():
	}
	return participantlib.Vote{}, errors.New("vetoed")
}

func (v veto) Label(_ context.Context, proposed string) (string, error)     { return proposed, nil }
func (v veto) Begin(context.Context, *participantlib.Branch) (veto, error)  { return v, nil }
func (v veto) Commit(context.Context) error                                 { return nil }
func (v veto) Rollback(context.Context) error                               { return nil }
func (v veto) Prepared(context.Context) ([]participantlib.Prepared, error)  { return nil, nil }
func (v veto) Resolve(context.Context, participantlib.BranchID, bool) error { return nil }

func (v veto) Durable(context.Context, []participantlib.BranchID) ([]participantlib.BranchID, error) {
	return nil, nil
}
