//go:build unix

package sqlstore_test

import (
	"context"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/internal/test/testlink"
	"github.com/optcommit/optcommit/participantlib"
)

// These tests drive both adapters, with real servers and a real cluster.

func TestMain(m *testing.M) {
	if plan := os.Getenv(victimVariable); plan != "" {
		runVictim(plan)
	}
	_ = flag.Set("test.parallel", "8") // The tests mostly wait. The command line overrides this.
	os.Exit(dbtest.Main(m))
}

const participant = "bank"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func eachKind(t *testing.T, test func(*testing.T, dbserver.Kind)) {
	t.Parallel()
	for _, kind := range []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

func onBoth(t *testing.T, test func(*rig)) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) { test(newRig(t, dbtest.Database(t, kind))) })
}

// rig is a cluster, and a database with accounts 1 to 4 that hold nothing.
type rig struct {
	*testing.T
	ctx     context.Context
	url     string
	admin   *sqlurl.Database
	cluster *testcluster.Cluster
}

func newRig(t *testing.T, url string) *rig {
	return rigOn(t, url, testcluster.Start(t, testcluster.Options{
		Members: 1, Configure: func(_ int, c *commitserver.Config) { c.VoteTimeout = time.Minute },
	}))
}

func rigOn(t *testing.T, url string, cluster *testcluster.Cluster) *rig {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	r := &rig{T: t, ctx: ctx, url: url, admin: newPool(t, url, 4), cluster: cluster}
	r.exec("CREATE TABLE accounts (id INT PRIMARY KEY, balance INT NOT NULL)")
	r.exec("INSERT INTO accounts VALUES (1, 0), (2, 0), (3, 0), (4, 0)")
	return r
}

func newPool(t testing.TB, url string, size int32) *sqlurl.Database {
	db, err := sqlurl.New(url, sqlurl.PoolOptions{MaxConns: size})
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

// pick chooses between two spellings of the same SQL.
func (r *rig) pick(postgres, mariadb string) string {
	if r.admin.Postgres != nil {
		return postgres
	}
	return mariadb
}

func (r *rig) exec(statement string) {
	r.Helper()
	_, err := r.admin.SQL.ExecContext(r.ctx, statement)
	must(r, err)
}

func (r *rig) number(query string) (n int) {
	r.Helper()
	must(r, r.admin.SQL.QueryRowContext(r.ctx, query).Scan(&n))
	return n
}

func (r *rig) expectTotal(want int) {
	r.Helper()
	if got := r.number("SELECT sum(balance) FROM accounts"); got != want {
		r.Fatalf("the accounts hold %d, want %d", got, want)
	}
}

func (r *rig) unlocked() bool {
	_, err := r.admin.SQL.ExecContext(r.ctx, "SELECT 1 FROM accounts FOR UPDATE NOWAIT")
	return err == nil
}

// prepared returns the name of a transaction's prepared branch, if it has one.
func (r *rig) prepared(id participantlib.ID) string {
	names, err := r.admin.Prepared(r.ctx)
	must(r, err)
	if i := slices.IndexFunc(names, func(name string) bool { return strings.Contains(name, id.String()) }); i >= 0 {
		return names[i]
	}
	return ""
}

func (r *rig) awaitPrepared(id participantlib.ID) {
	r.Helper()
	eventually(r, "the branch is prepared", func() bool { return r.prepared(id) != "" })
}

// awaitVote waits for more than awaitPrepared: a server lists a branch before the
// application has heard that it is prepared.
func (r *rig) awaitVote(id participantlib.ID) {
	r.Helper()
	eventually(r, "the branch has voted", func() bool {
		report, err := r.cluster.Servers[0].Txn(id.String())
		must(r, err)
		return slices.ContainsFunc(report.Branches, func(b admin.Branch) bool { return b.Voted })
	})
}

// app stands for one process of an application.
type app struct {
	*participantlib.Client
	r     *rig
	link  *testlink.Conn
	pool  *sqlurl.Database
	store sqlurl.Store
}

func (r *rig) connect() *app {
	link, err := testlink.Listen()
	must(r, err)
	r.Cleanup(func() { link.Close() })
	config := r.cluster.ClientConfig()
	_ = config.PacketConn.Close()
	config.PacketConn, config.Timeout = link, time.Minute
	client, err := participantlib.Connect(r.ctx, config)
	must(r, err)
	r.Cleanup(func() { client.Close() })
	return &app{Client: client, r: r, link: link}
}

func (r *rig) start() *app { return r.connect().open(participant, 8, sqlurl.Options{}) }

func (a *app) open(name string, poolSize int32, o sqlurl.Options) *app {
	a.r.Helper()
	a.pool = newPool(a.r, a.r.url, poolSize)
	store, err := a.pool.Open(a.r.ctx, a.Client, name, o)
	must(a.r, err)
	a.r.Cleanup(func() { store.Close() })
	a.store = store
	return a
}

func deposit(ctx context.Context, store sqlurl.Store, tx *participantlib.Tx, account string) error {
	b, err := store.Join(ctx, tx)
	if err == nil {
		_, err = b.Exec(ctx, "UPDATE accounts SET balance = balance + 1 WHERE id = "+account)
	}
	return err
}

// begin begins a transaction that pays 1 into account 1.
func (a *app) begin() (*participantlib.Tx, sqlurl.Branch) {
	a.r.Helper()
	tx, err := a.Begin(a.r.ctx)
	must(a.r, err)
	must(a.r, deposit(a.r.ctx, a.store, tx, "1"))
	b, err := a.store.Join(a.r.ctx, tx)
	must(a.r, err)
	return tx, b
}

// holdInDoubt leaves tx prepared and undecided. decide lets it commit, and returns
// the channel of Commit's result.
func (a *app) holdInDoubt(tx *participantlib.Tx) (decide func() <-chan error) {
	a.r.Helper()
	gate, err := testgate.Join(a.r.ctx, a.Client, tx)
	must(a.r, err)
	outcome := make(chan error, 1)
	go func() { outcome <- tx.Commit(a.r.ctx) }()
	a.r.awaitVote(tx.ID())
	return func() <-chan error { gate.Vote(nil); return outcome }
}

// abandon commits a deposit, and closes the store before it hears of that. A deaf
// client soon hangs up, so it goes deaf only after the slow prepare.
func (a *app) abandon() participantlib.ID {
	a.r.Helper()
	observer := a.r.connect()
	tx, _ := a.begin()
	decide := a.holdInDoubt(tx)
	a.link.Deaf.Store(true)
	decide()
	must(a.r, observer.Outcome(a.r.ctx, tx.ID()))
	must(a.r, a.store.Close())
	return tx.ID()
}
