//go:build unix

package sqlstore_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

const waitingForStandby = " FROM pg_stat_activity WHERE wait_event = 'SyncRep'"

// newPair returns a rig on a primary that has a synchronous standby.
func newPair(t *testing.T) (r *rig, primary, standby *dbserver.Server) {
	primary = dbtest.Start(t, dbserver.Postgres, nil)
	standby = dbtest.Standby(t, primary)
	return newRig(t, primary.URL()), primary, standby
}

func (r *rig) moveTo(s *dbserver.Server) { r.url, r.admin = s.URL(), newPool(r, s.URL(), 4) }

func TestCommitThatTheStandbyLacksStaysOwed(t *testing.T) {
	t.Parallel()
	for _, canceller := range []string{"ThePool", "AnOperator"} {
		t.Run("CancelledBy"+canceller, func(t *testing.T) {
			t.Parallel()
			r, primary, standby := newPair(t)
			a := r.startOn(reconfigure(r.admin, func(c *pgxpool.Config) {
				c.ConnConfig.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
					return &pgconn.CancelRequestContextWatcherHandler{Conn: conn, DeadlineDelay: 5 * time.Second}
				}
			}))
			tx, _ := a.begin()
			decide := a.holdInDoubt(tx)
			standby.Stop()
			decide()
			// The commit gives up on the standby, and then the check that it is durable.
			for _, written := range []string{"sum(balance) FROM accounts", "syncs FROM optcommit_label"} {
				eventually(t, "a wait for the standby is cancelled", func() bool {
					if canceller == "AnOperator" {
						r.exec("SELECT pg_cancel_backend(pid)" + waitingForStandby)
					}
					return r.number("SELECT "+written) > 0
				})
			}
			ctx, cancel := context.WithTimeout(r.ctx, time.Second)
			defer cancel()
			if a.WaitApplied(ctx, tx.ID()) == nil {
				t.Error("the commit was reported as applied")
			}

			primary.Crash()
			must(t, errors.Join(a.store.Close(), standby.Restart(r.ctx), standby.Promote(r.ctx)))
			r.moveTo(standby)
			must(t, r.start().WaitApplied(r.ctx, tx.ID()))
			r.expectTotal(1)
		})
	}
}

func TestPrepareWaitsForTheStandbyWhateverTheSessionSays(t *testing.T) {
	t.Parallel()
	r, _, standby := newPair(t)
	a := r.startOn(reconfigure(r.admin, func(c *pgxpool.Config) {
		c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, "SET synchronous_commit = local")
			return err
		}
	}))
	standby.Stop()
	for i, setting := range []string{"SELECT 1", "SET LOCAL synchronous_commit = off", "SET client_min_messages = error"} {
		tx, err := a.Begin(r.ctx)
		must(t, err)
		must(t, a.run(r.ctx, tx, setting, fmt.Sprintf("UPDATE accounts SET balance = 1 WHERE id = %d", i+1)))
		outcome := make(chan error, 1)
		go func() { outcome <- tx.Commit(r.ctx) }()
		waiter := waitingForStandby + " AND query LIKE '%PREPARE TRANSACTION%" + tx.ID().String() + "%'"
		eventually(t, "PREPARE waits", func() bool { return len(outcome) > 0 || r.number("SELECT count(*)"+waiter) > 0 })
		r.exec("SELECT pg_cancel_backend(pid)" + waiter) // It then reports success.
		wantAbort(t, <-outcome, "commit without the standby, after "+setting)
	}
	must(t, standby.Restart(r.ctx))
	eventually(t, "the rows are free", r.unlocked)
	r.expectTotal(0)
}

// address stands for a host name that an operator moves. Open connections stay where they are.
type address struct{ atomic.Pointer[string] }

func (a *address) move(t testing.TB, to *dbserver.Server) { a.Store(new(host(t, to))) }

func (a *address) dial(ctx context.Context, network, _ string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, network, *a.Load())
}

func TestConnectionsLeaveAPrimaryThatBecameAStandby(t *testing.T) {
	t.Parallel()
	r, primary, standby := newPair(t)
	var name address
	name.move(t, primary)
	a := r.startOn(redial(r.admin, name.dial))
	tx, _ := a.begin()
	decide := a.holdInDoubt(tx)
	must(t, errors.Join(primary.Demote(r.ctx), standby.Promote(r.ctx)))
	outcome := decide()
	eventually(t, "the pool is on the old primary", func() bool { return a.pool.SQL.PingContext(r.ctx) == nil })
	time.Sleep(recoveryTime)
	name.move(t, standby)
	r.moveTo(standby)

	eventually(t, "the rows are free", r.unlocked)
	must(t, <-outcome)
	must(t, a.WaitApplied(r.ctx, tx.ID()))
	must(t, a.transact(payOne))
	r.expectTotal(2)
}

func TestBranchLeavesAStandbyHoweverItBegins(t *testing.T) {
	t.Parallel()
	r, primary, standby := newPair(t)
	var name address
	name.move(t, primary)
	pool, err := reconfigure(r.admin, func(c *pgxpool.Config) { c.ConnConfig.DialFunc, c.MaxConns = name.dial, 1 })
	must(t, err)
	defer pool.Close()
	a := r.connect()
	store, err := postgres.Open(r.ctx, a.Client, participant, pool.Postgres, postgres.Options{})
	must(t, err)
	defer store.Close()
	onStandby := newPool(t, standby.URL(), 1)
	eventually(t, "the standby has the table", func() bool {
		_, err := onStandby.SQL.ExecContext(r.ctx, "TABLE accounts")
		return err == nil
	})

	for _, c := range []struct {
		options pgx.TxOptions
		first   string // If there is one, the branch cannot move, and only the next one succeeds.
	}{
		{options: pgx.TxOptions{IsoLevel: pgx.Serializable}},
		{options: pgx.TxOptions{AccessMode: pgx.ReadWrite}},
		{first: "SET LOCAL ROLE NONE"},
		{first: "SET TRANSACTION READ WRITE"},
		{first: "LOCK accounts"},
	} {
		pool.Postgres.Reset()
		name.move(t, standby)
		must(t, pool.Postgres.Ping(r.ctx))
		name.move(t, primary)
		pay := func(ctx context.Context, tx *participantlib.Tx) error {
			b, err := store.JoinWith(ctx, tx, c.options)
			if err == nil && c.first != "" {
				_, err = b.Exec(ctx, c.first)
			}
			if err == nil {
				_, err = b.Exec(ctx, "UPDATE accounts SET balance = balance + 1 WHERE id = $1", 1)
			}
			return err
		}
		if c.first != "" {
			wantAbort(t, a.Run(r.ctx, pay), c.first+" on the standby")
		}
		if err := a.Run(r.ctx, pay); err != nil {
			t.Errorf("%+v: %v", c, err)
		}
	}
	r.expectTotal(5)
}

func TestConnectionsLeaveAMariaDBThatBecameReadOnly(t *testing.T) {
	t.Parallel()
	old, next := dbtest.Start(t, dbserver.MariaDB, nil), dbtest.Start(t, dbserver.MariaDB, nil)
	before := newRig(t, old.URL())
	after := rigOn(t, next.URL(), before.cluster)
	for _, r := range []*rig{before, after} {
		r.script("CREATE USER app@'127.0.0.1' IDENTIFIED BY 'pw'\nGRANT ALL ON main.* TO app@'127.0.0.1'")
	}
	var name address
	name.move(t, old)
	a := before.startOn(redial(newPool(t, "mysql://app:pw@"+host(t, old)+"/main", 1), name.dial))
	var label string
	must(t, before.admin.SQL.QueryRowContext(before.ctx, "SELECT label FROM optcommit_label").Scan(&label))
	after.script(mariaDBTables1 + "\nINSERT INTO optcommit_label VALUES (1, 1, '" + label + "', 0)")

	before.exec("SET GLOBAL read_only = 1")
	name.move(t, next)
	id := after.start().abandon()
	eventually(t, "the rows are free", after.unlocked)
	must(t, a.WaitApplied(after.ctx, id))
	eventually(t, "the pool has moved too", func() bool { return a.transact(payOne) == nil })
	eventually(t, "no connection is left on the old server", func() bool {
		return before.number("SELECT count(*) FROM information_schema.processlist WHERE user = 'app'") == 0
	})
	after.expectTotal(2)
}

func TestStandbyIsPromotedUnderLoad(t *testing.T) {
	t.Parallel()
	pg, primary, standby := newPair(t)
	pg.url = strings.Replace(pg.url, host(t, primary), host(t, primary)+","+host(t, standby), 1) +
		"&target_session_attrs=primary"
	my := rigOn(t, dbtest.Database(t, dbserver.MariaDB), pg.cluster)
	a := pg.start()
	other := (&app{Client: a.Client, r: my}).open("other", 8, sqlurl.Options{})

	var commits atomic.Int64
	var stop atomic.Bool
	var workers sync.WaitGroup
	finish := func() { stop.Store(true); workers.Wait() }
	defer finish()
	for account := range 4 {
		workers.Go(func() {
			for id := strconv.Itoa(account + 1); !stop.Load(); {
				err := a.Run(pg.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
					return errors.Join(deposit(ctx, a.store, tx, id), deposit(ctx, other.store, tx, id))
				})
				switch {
				case err == nil:
					commits.Add(1)
				case errors.Is(err, participantlib.ErrAborted):
					time.Sleep(20 * time.Millisecond)
				default:
					t.Error(err)
					return
				}
			}
		})
	}
	eventually(t, "the load runs", func() bool { return commits.Load() >= 40 })
	primary.Crash()
	must(t, standby.Promote(pg.ctx))
	atPromotion := commits.Load()
	eventually(t, "commits resume", func() bool { return commits.Load() >= atPromotion+40 })
	finish()

	pg.moveTo(standby)
	for _, r := range []*rig{pg, my} {
		eventually(t, "the rows are free", r.unlocked)
		r.expectTotal(int(commits.Load()))
	}
}
