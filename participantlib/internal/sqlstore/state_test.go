//go:build unix

package sqlstore_test

import (
	"context"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
)

func TestDeferredTriggersRunAsTheBranchsRole(t *testing.T) {
	t.Parallel()
	r := newRig(t, dbtest.Database(t, dbserver.Postgres))
	tenant := "tenant_" + r.database()
	r.exec(`CREATE ROLE ` + tenant + `; CREATE SCHEMA shop; GRANT USAGE ON SCHEMA shop TO PUBLIC;
		REVOKE USAGE ON SCHEMA public FROM PUBLIC;
		CREATE TABLE shop.seats (owner name DEFAULT current_user); GRANT ALL ON shop.seats TO PUBLIC;
		ALTER TABLE shop.seats ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON shop.seats USING (owner = current_user);
		CREATE FUNCTION shop.quota() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF (SELECT count(*) FROM shop.seats WHERE owner = current_user) > 2 THEN RAISE 'over quota'; END IF;
			RETURN NULL; END $$;
		CREATE CONSTRAINT TRIGGER quota AFTER INSERT ON shop.seats INITIALLY DEFERRED
			FOR EACH ROW EXECUTE FUNCTION shop.quota()`)
	check := func(a *app, become string) {
		const insert = "INSERT INTO shop.seats DEFAULT VALUES"
		if err := a.transact(become, insert, insert, insert); code(err) != "P0001" {
			t.Errorf("three seats after %s: got %v, want the trigger's error", become, err)
		}
		if err := a.transact(become, insert, insert); err != nil || r.number("SELECT count(*) FROM shop.seats") != 2 {
			t.Errorf("two seats after %s: got %v, or they are missing", become, err)
		}
		must(t, a.store.Close())
		r.exec("DELETE FROM shop.seats")
	}
	for _, become := range []string{
		"SET LOCAL ROLE " + tenant, "SET ROLE " + tenant, "SELECT set_config('role', '" + tenant + "', true)",
		"SET LOCAL SESSION AUTHORIZATION " + tenant, "SET SESSION AUTHORIZATION " + tenant,
	} {
		check(r.start(), become)
	}
	check(r.startOn(reconfigure(r.admin, func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			_, err := conn.Exec(ctx, "SET ROLE "+tenant)
			return true, err
		}
	})), "SELECT 'a hook of the pool'")
}

func TestMariaDBBranchMayChangeItsRole(t *testing.T) {
	t.Parallel()
	r := newRig(t, dbtest.Database(t, dbserver.MariaDB))
	r.script(strings.ReplaceAll(`CREATE ROLE DB_owner, DB_tenant
		GRANT ALL ON DB.* TO DB_owner
		GRANT SELECT, UPDATE ON DB.accounts TO DB_tenant
		CREATE USER DB@'127.0.0.1' IDENTIFIED BY 'pw'
		GRANT DB_owner TO DB@'127.0.0.1'
		GRANT DB_tenant TO DB@'127.0.0.1'
		SET DEFAULT ROLE DB_owner FOR DB@'127.0.0.1'`, "DB", r.database()))
	r.url = "mysql://" + r.database() + ":pw" + r.url[strings.Index(r.url, "@"):]
	a := r.connect().open(participant, 1, sqlurl.Options{})
	must(t, a.transact("SET ROLE "+r.database()+"_tenant", payOne))
	r.expectTotal(1)
	var role string
	must(t, a.pool.SQL.QueryRowContext(r.ctx, "SELECT CURRENT_ROLE()").Scan(&role))
	if role != r.database()+"_tenant" {
		t.Errorf("the session is left with role %s", role)
	}
}

func TestApplicationsOwnLimitOnALockComesBack(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.start()
		unlock := r.lock()
		const lock = "SELECT id FROM accounts WHERE id = 1 FOR UPDATE"
		for _, statements := range [][]string{
			{lock + " NOWAIT"},
			{r.pick("LOCK TABLE accounts NOWAIT", lock+" WAIT 1")},
			{r.pick("SET LOCAL lock_timeout = 10", "SET innodb_lock_wait_timeout = 0"), lock},
		} {
			attempts := 0
			ctx, cancel := context.WithCancel(r.ctx)
			err := a.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
				if attempts++; attempts == 4 { // One may be so slow that it looks like a full wait.
					cancel()
				}
				return a.run(ctx, tx, statements...)
			})
			if code(err) != r.pick("55P03", "1205") || ctx.Err() != nil {
				r.Errorf("%q: got %v after %d attempts, want the server's error", statements, err, attempts)
			}
			cancel()
		}

		attempts := 0
		must(r, a.Run(r.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			if attempts++; attempts == 2 {
				unlock()
			}
			return a.run(ctx, tx, "SAVEPOINT s", "UPDATE accounts SET balance = length('NOWAIT') /* NOWAIT */ WHERE id = 1")
		}))
		r.expectTotal(6)
	})
}

func TestErrorIsUndoneOnlyByAnEarlierSavepoint(t *testing.T) {
	onBoth(t, func(r *rig) {
		a, total := r.start(), 0
		const fail = "INSERT INTO accounts VALUES (2, 0)"
		for script, commits := range map[string]bool{
			"SAVEPOINT a|FAIL|ROLLBACK TO SAVEPOINT a":                            true,
			"savepoint A|FAIL|/* undo */ rollback work to a;|RELEASE SAVEPOINT a": true,
			"SAVEPOINT a|SAVEPOINT b|FAIL|ROLLBACK TO a|FAIL|ROLLBACK TO a":       true,
			"SAVEPOINT a|FAIL|SELECT 1|nonsense|ROLLBACK TO a":                    true,
			"SAVEPOINT a|FAIL":                                              false,
			"SAVEPOINT a|FAIL|ROLLBACK TO a|FAIL":                           false,
			"SAVEPOINT a|FAIL|SAVEPOINT b|ROLLBACK TO b":                    false,
			"SAVEPOINT a|FAIL|RELEASE SAVEPOINT a":                          false,
			"SAVEPOINT a|RELEASE SAVEPOINT a|FAIL|ROLLBACK TO a":            false,
			"SAVEPOINT a|FAIL|SELECT 'x; ROLLBACK TO a' -- ; ROLLBACK TO a": false,
			"SAVEPOINT a|FAIL|ROLLBACK TO b":                                false,
			"COMMIT":                                                        false,
		} {
			tx, b := a.begin()
			for statement := range strings.SplitSeq(strings.ReplaceAll(script, "FAIL", fail), "|") {
				_, _ = b.Exec(r.ctx, statement)
			}
			if err := tx.Commit(r.ctx); commits != (err == nil) {
				r.Fatalf("%s: got %v", script, err)
			} else if commits {
				total++
			}
			eventually(r, "the rows are free", r.unlocked)
			r.expectTotal(total)
		}
	})
}

func TestSettingDoesNotOutliveARollbackAfterThePrepare(t *testing.T) {
	t.Parallel()
	r := newRig(t, dbtest.Database(t, dbserver.Postgres))
	a := r.connect().open(participant, 1, sqlurl.Options{})
	tx, err := a.Begin(r.ctx)
	must(t, err)
	must(t, a.run(r.ctx, tx, "SET search_path = nowhere"))
	must(t, tx.Decline(r.ctx))
	must(t, a.transact(payOne))
}

func TestOwnConnectionsSurviveBeingClosedWhileIdle(t *testing.T) {
	onBoth(t, func(r *rig) {
		r.url += r.pick("&idle_session_timeout=100", "?wait_timeout=1")
		a := r.start()
		time.Sleep(1500 * time.Millisecond)
		must(r, a.transact(payOne))
		must(r, a.WaitApplied(r.ctx, r.start().abandon()))
		r.expectTotal(2)
	})
}

type countingConn struct {
	net.Conn
	writes *atomic.Int64
}

func (c countingConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

func TestIdleStoreIsNearlySilent(t *testing.T) {
	onBoth(t, func(r *rig) {
		var writes atomic.Int64
		a := r.startOn(redial(r.admin, func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, addr)
			return countingConn{conn, &writes}, err
		}))
		short := participantlib.TxOptions{Timeout: 3 * time.Second} // A store is not idle before the deadline.
		must(r, a.RunWith(r.ctx, short, func(ctx context.Context, tx *participantlib.Tx) error {
			return a.run(ctx, tx, payOne)
		}))
		eventually(r, "the mark is cleared", func() bool { return r.number("SELECT count(*) FROM optcommit_marks") == 0 })
		before, since := writes.Load(), time.Now()
		eventually(r, "the store says nothing for three seconds", func() bool {
			if now := writes.Load(); now != before {
				before, since = now, time.Now()
			}
			return time.Since(since) > 3*time.Second
		})
	})
}
