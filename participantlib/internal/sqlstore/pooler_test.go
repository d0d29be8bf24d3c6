//go:build unix

package sqlstore_test

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
)

func TestBehindPgBouncer(t *testing.T) {
	t.Parallel()
	server := dbtest.Start(t, dbserver.Postgres, dbserver.Settings{"default_transaction_isolation": "repeatable read"})
	behind := func(t *testing.T, settings dbserver.Settings, options string) *rig {
		url, err := server.NewDatabase(t.Context())
		must(t, err)
		r := newRig(t, url)
		r.url = strings.Replace(url, host(t, server), host(t, dbtest.PgBouncer(t, server, settings)), 1) + options
		return r
	}
	for _, c := range []struct {
		poolMode, execMode string
		sessions           int
	}{
		{"session", "cache_statement", 20},
		{"transaction", "exec", 4},
		{"transaction", "cache_describe", 4},
		{"transaction", "simple_protocol", 4},
	} {
		t.Run(c.poolMode+"/"+c.execMode, func(t *testing.T) {
			settings := dbserver.Settings{"pool_mode": c.poolMode, "default_pool_size": strconv.Itoa(c.sessions)}
			r := behind(t, settings, "&default_query_exec_mode="+c.execMode)
			a := r.start()
			var workers sync.WaitGroup
			for account := range 4 {
				workers.Go(func() {
					for range 10 {
						if err := a.Run(r.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
							b, err := a.store.Join(ctx, tx)
							if err == nil {
								_, err = b.Exec(ctx, "UPDATE accounts SET balance = balance + 1 WHERE id = $1", account+1)
							}
							return err
						}); err != nil {
							t.Error(err)
						}
					}
				})
			}
			workers.Wait()
			r.expectTotal(40)
			must(t, a.WaitApplied(r.ctx, r.start().abandon()))
			r.expectTotal(41)
			must(t, a.store.Close())
			r.expectCleanSessions(4)
		})
	}

	t.Run("DB", func(t *testing.T) {
		settings := dbserver.Settings{"pool_mode": "transaction", "default_pool_size": "4", "server_round_robin": "1"}
		base := behind(t, settings, "&default_query_exec_mode=exec")
		a := base.start()
		r := routed{base, a, a.db(false)}
		const add = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"
		const read = "SELECT sum(balance) FROM accounts WHERE id > $1"
		for round, commit := range []bool{false, true} {
			ctx, tx := r.begin()
			var inside, outside int
			must(t, r.db.QueryRowContext(ctx, read, 0).Scan(&inside)) // The branch begins with a query.
			r.ok(r.db.ExecContext(ctx, add, 10, 1))
			nested := r.nest(ctx)
			r.ok(nested.ExecContext(ctx, add, 100, 2))
			r.wantDriversError(errorOf(nested.ExecContext(ctx, duplicate)))
			must(t, nested.Rollback())
			must(t, r.db.QueryRowContext(ctx, read, 0).Scan(&inside))
			must(t, r.db.QueryRowContext(r.ctx, read, 0).Scan(&outside))
			if inside != round+10 || outside != round {
				t.Fatalf("in round %d the branch saw %d, and the pool %d", round, inside, outside)
			}
			r.ok(r.db.ExecContext(r.ctx, add, 1, 3))
			if commit {
				must(t, tx.Commit(ctx))
			}
			tx.Rollback()
		}
		r.expectTotal(12)
		must(t, a.store.Close())
		r.expectCleanSessions(4)
	})

	for _, roundRobin := range []string{"0", "1"} {
		t.Run("StatementCacheIsRefused/"+roundRobin, func(t *testing.T) {
			r := behind(t, dbserver.Settings{"pool_mode": "transaction", "server_round_robin": roundRobin}, "")
			_, err := newPool(t, r.url, 1).Open(r.ctx, r.connect().Client, participant, sqlurl.Options{})
			if err == nil || !strings.Contains(err.Error(), "default_query_exec_mode=exec") {
				t.Fatalf("got %v, want a refusal that names the exec mode", err)
			}
			r.url += "&default_query_exec_mode=exec"
			r.expectCleanSessions(4)
		})
	}

	t.Run("CommitNeedsNoFreeSession", func(t *testing.T) {
		settings := dbserver.Settings{"pool_mode": "transaction", "default_pool_size": "2"}
		r := behind(t, settings, "&default_query_exec_mode=exec")
		a := r.start()
		tx, _ := a.begin()
		decide := a.holdInDoubt(tx)
		var waiters sync.WaitGroup
		defer waiters.Wait()
		ctx, cancel := context.WithCancel(r.ctx)
		defer cancel()
		for range 4 {
			waiters.Go(func() { _, _ = a.pool.SQL.ExecContext(ctx, "UPDATE accounts SET balance = balance WHERE id = 1") })
		}
		eventually(t, "a stranger waits", func() bool {
			return r.number("SELECT count(*) FROM pg_locks WHERE NOT granted") > 0
		})
		time.Sleep(200 * time.Millisecond) // for the others to queue in the pooler
		outcome := decide()
		eventually(t, "the commit returns", func() bool { return len(outcome) > 0 })
		must(t, <-outcome)
		r.expectTotal(1)
	})
}

// expectCleanSessions looks at n sessions at once, as strangers who share the pooler.
func (r *rig) expectCleanSessions(n int32) {
	strangers := newPool(r, r.url, n)
	for range n {
		tx, err := strangers.Postgres.Begin(r.ctx)
		must(r, err)
		defer func() { must(r, tx.Rollback(r.ctx)) }()
		var left string
		must(r, tx.QueryRow(r.ctx, `SELECT concat(
			(SELECT string_agg(name, ' ') FROM pg_settings WHERE source = 'session' AND name NOT LIKE 'transaction%'),
			nullif(current_setting('transaction_isolation'), 'repeatable read'),
			(SELECT string_agg(name, ' ') FROM pg_prepared_statements),
			(SELECT string_agg(mode, ' ') FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))`,
			pgx.QueryExecModeSimpleProtocol).Scan(&left))
		if left != "" {
			r.Errorf("a stranger's session has %s", left)
		}
	}
}
