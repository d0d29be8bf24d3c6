package main

import (
	"os"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/dbserver"
	"github.com/optcommit/optcommit/internal/sqlurl"
	"github.com/optcommit/optcommit/loadgen/internal/network"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func needDatabases(t *testing.T) {
	for _, kind := range []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB} {
		if err := dbserver.Installed(kind); err != nil && os.Getenv("CI") == "true" {
			t.Fatal(err)
		} else if err != nil {
			t.Skip(err)
		}
	}
}

func TestMixedStoresSurviveDatabaseCrashes(t *testing.T) {
	t.Parallel()
	needDatabases(t)
	r := run(t, "--store mixed --faults kill-database --fault-interval 1s --duration 2s --warmup 0 --clients 8 --keys 1000")
	if r.Faults != 2 || r.Audited < r.Committed {
		t.Errorf("%+v", r)
	}
}

func TestExistingClusterCanBeDrivenTwice(t *testing.T) {
	t.Parallel()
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
	server, err := commitserver.Start(t.Context(), commitserver.Config{Name: "only", Dir: t.TempDir(), PacketConn: udp, Identity: member})
	check(t, err)
	defer server.Close()

	for range 2 {
		if r := run(t, "--warmup 0 --duration 1s --certs", dir, "--cluster", udp.LocalAddr().String()); r.Members != 0 || r.Audited == 0 {
			t.Errorf("%+v", r)
		}
	}
}

func TestExistingDatabaseIsLeftAsItWas(t *testing.T) {
	t.Parallel()
	needDatabases(t)
	server, err := dbserver.Start(t.Context(), dbserver.Postgres, nil)
	check(t, err)
	defer server.Close()
	db, err := sqlurl.New(server.URL(), sqlurl.PoolOptions{})
	check(t, err)
	defer db.Close()
	for _, statement := range []string{"CREATE TABLE theirs (n int)", "BEGIN; INSERT INTO theirs VALUES (1); PREPARE TRANSACTION 'theirs'"} {
		_, err = db.Postgres.Exec(t.Context(), statement)
		check(t, err)
	}

	run(t, "--store postgres --workload hotspot --clients 2 --warmup 0 --duration 2s --postgres", server.URL())

	var left string
	check(t, db.SQL.QueryRowContext(t.Context(), `SELECT string_agg(name, ' ') FROM (
		SELECT tablename::text FROM pg_tables WHERE schemaname = 'public' UNION ALL SELECT gid FROM pg_prepared_xacts) AS t (name)`).Scan(&left))
	if left != "theirs theirs" {
		t.Errorf("the tables and prepared transactions are %q", left)
	}
}
