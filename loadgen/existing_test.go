package main

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/loadgen/internal/network"
)

const endless = "--duration 1h --timeout 1m "

func needDatabases(t *testing.T) {
	for _, kind := range []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB} {
		dbtest.Need(t, kind)
	}
}

func TestMixedStoresSurviveDatabaseCrashes(t *testing.T) {
	needDatabases(t)
	r := run(t,
		"--store mixed --faults kill-database --fault-interval 1s --duration 2s --warmup 0 --clients 8 --keys 1000")
	if r.Faults != 2 || r.Audited < r.Committed {
		t.Errorf("%+v", r)
	}
}

func TestExistingClusterCanBeDrivenAgainAndIsOwedNothing(t *testing.T) {
	authority, err := certs.NewAuthority()
	check(t, err)
	member, err := authority.Issue(certs.RoleMember, time.Hour, "only")
	check(t, err)
	client, err := authority.Issue(certs.RoleParticipant, time.Hour, "*")
	check(t, err)
	dir := t.TempDir()
	check(t, client.Save(dir))
	udp, err := network.Listen()
	check(t, err)
	server, err := commitserver.Start(t.Context(),
		commitserver.Config{Name: "only", Dir: t.TempDir(), PacketConn: udp, Identity: member})
	check(t, err)
	defer server.Close()

	for range 2 {
		if r := run(t, steady+"50 --clients 8 --certs", dir, "--cluster", udp.LocalAddr().String()); r.Members != 0 ||
			r.Audited == 0 {
			t.Errorf("%+v", r)
		}
	}

	before := server.Stats().Commits
	start(t, "run "+endless+"--certs", dir, "--cluster", udp.LocalAddr().String()).
		signalWhen(syscall.SIGINT, func() bool { return server.Stats().Commits > before+100 }).end(130)
	if owed := server.Stats().Owed; owed > 0 {
		t.Errorf("after Ctrl-C the cluster keeps %d commits for stores that are gone", owed)
	}
}

func TestExistingDatabaseIsLeftAsItWas(t *testing.T) {
	needDatabases(t)
	for kind, sql := range map[dbserver.Kind]struct{ prepare, tables string }{
		dbserver.Postgres: {
			"BEGIN; INSERT INTO theirs VALUES (1); PREPARE TRANSACTION 'theirs'",
			"SELECT string_agg(tablename, ' ') FROM pg_tables WHERE schemaname = 'public'",
		},
		dbserver.MariaDB: {
			"XA START 'theirs'; INSERT INTO theirs VALUES (1); XA END 'theirs'; XA PREPARE 'theirs'",
			"SELECT group_concat(table_name) FROM information_schema.tables WHERE table_schema = database()",
		},
	} {
		t.Run(string(kind), func(t *testing.T) {
			server, err := dbserver.Start(t.Context(), kind, nil)
			check(t, err)
			defer server.Close()
			db, err := sqlurl.New(server.URL(), sqlurl.PoolOptions{})
			check(t, err)
			defer db.Close()
			session, err := db.SQL.Conn(t.Context())
			check(t, err)
			defer session.Close()
			for statement := range strings.SplitSeq("CREATE TABLE theirs (n int); "+sql.prepare, "; ") {
				_, err = session.ExecContext(t.Context(), statement)
				check(t, err)
			}

			run(t, steady+"20 --workload hotspot --clients 2 --store", string(kind), "--"+string(kind), server.URL())
			// With a delay, branches are prepared for most of the time.
			start(t, "run "+endless+"--workload hotspot --clients 2 --delay 20ms --store",
				string(kind), "--"+string(kind), server.URL()).
				signalWhen(syscall.SIGINT, func() bool {
					prepared, err := db.Prepared(t.Context())
					return err == nil && len(prepared) > 1
				}).end(130)

			var tables string
			check(t, db.SQL.QueryRowContext(t.Context(), sql.tables).Scan(&tables))
			if prepared, err := db.Prepared(t.Context()); err != nil || tables != "theirs" || len(prepared) != 1 ||
				!strings.Contains(prepared[0], "theirs") {
				t.Errorf("the tables are %q, and the prepared transactions %q (%v)", tables, prepared, err)
			}
		})
	}
}
