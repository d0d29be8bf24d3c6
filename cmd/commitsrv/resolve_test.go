package main

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testlink"
	"github.com/optcommit/optcommit/participantlib"
)

// resolverRig is a cluster, a database, and the log of a resolver between them.
type resolverRig struct {
	*testing.T
	ctx     context.Context
	cluster *testcluster.Cluster
	db      *sqlurl.Database
	transcript
}

func (r *resolverRig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatalf("%v\n%s", err, r.output())
	}
}

func (r *resolverRig) await(done func() bool) {
	r.Helper()
	for ; !done(); time.Sleep(20 * time.Millisecond) {
		r.must(r.ctx.Err())
	}
}

func (r *resolverRig) awaitLog(text string) {
	r.Helper()
	r.await(func() bool { return strings.Contains(r.output(), text) })
}

// strand has an application prepare a deposit and lose touch with the cluster,
// before or after its vote. It then dies, or hangs with its connections open.
func (r *resolverRig) strand(votes, dies bool) participantlib.ID {
	link, err := testlink.Listen()
	r.must(err)
	r.Cleanup(func() { link.Close() })
	config := r.cluster.ClientConfig()
	r.must(config.PacketConn.Close())
	if config.PacketConn, config.Timeout = link, 3*time.Second; votes {
		config.Timeout = 4 * time.Minute
	}
	client := r.cluster.ConnectWith(config)
	store, err := r.db.Open(r.ctx, client, "bank", sqlurl.Options{})
	r.must(err)
	r.Cleanup(func() { store.Close() })
	tx, err := client.Begin(r.ctx)
	r.must(err)
	branch, err := store.Join(r.ctx, tx)
	r.must(err)
	_, err = branch.Exec(r.ctx, "INSERT INTO deposits VALUES (1)")
	r.must(err)

	link.Deaf.Store(true)
	link.Mute.Store(!votes)
	go func() { _ = tx.Commit(r.ctx) }()
	if votes {
		r.must(r.cluster.Connect().Outcome(r.ctx, tx.ID()))
	} else {
		r.await(func() bool { return strings.Contains(r.prepared(), tx.ID().String()) })
	}
	if dies {
		r.must(store.Close())
	}
	return tx.ID()
}

func (r *resolverRig) prepared() string {
	names, err := r.db.Prepared(r.ctx)
	r.must(err)
	return strings.Join(names, " ")
}

func TestResolveFinishesBranchesWhileTheApplicationIsDown(t *testing.T) {
	for _, kind := range []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server := dbtest.Start(t, kind, nil)
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			r := &resolverRig{T: t, ctx: ctx, cluster: testcluster.Start(t, testcluster.Options{Members: 1})}

			u, err := url.Parse(server.URL())
			r.must(err)
			password, _ := u.User.Password()
			u.User = url.UserPassword(u.User.Username(), "stale")
			dir := t.TempDir()
			passwordFile := filepath.Join(dir, "password")
			r.must(os.WriteFile(passwordFile, []byte("\ufeff"+password+"\r\n"), 0o600))
			r.must(r.cluster.Identity(certs.RoleParticipant, "bank").Save(dir))
			args := []string{
				"resolve", "--members", r.cluster.Addrs()[0], "--certs", dir, "--database", u.String(), "--participant", "bank",
			}
			refused := func(text string, more ...string) {
				t.Helper()
				if status := run(ctx, append(args, more...), r, r); status != 1 || !strings.Contains(r.output(), text) {
					t.Fatalf("got status %d, want 1 and %q in:\n%s", status, text, r.output())
				}
			}
			refused("password")
			refused("needs one for participant other", "--participant", "other")
			args = append(args, "--password-file", passwordFile)

			server.Stop()
			running, stop := context.WithCancel(ctx)
			status := make(chan int, 1)
			probes := &site{addrs: []string{freeAddress(t)}}
			go func() { status <- run(running, append(args, "--metrics", probes.addrs[0]), r, r) }()
			r.awaitLog("waiting for the database")
			if got := probes.get(0, "/readyz"); got != "503 waiting for the database\n" {
				t.Errorf("/readyz: %s", got)
			}
			r.must(server.Restart(ctx))
			r.db, err = sqlurl.New(server.URL(), sqlurl.PoolOptions{})
			r.must(err)
			t.Cleanup(func() { r.db.Close() })
			_, err = r.db.SQL.ExecContext(ctx, "CREATE TABLE deposits (amount INT)")
			r.must(err)
			time.Sleep(time.Second) // two of its tries
			if labelled, err := r.db.Labelled(ctx, ""); labelled || err != nil {
				t.Fatalf("the resolver labelled the database (error %v)", err)
			}

			r.strand(false, true)
			for _, id := range []participantlib.ID{r.strand(true, true), r.strand(true, false)} {
				r.must(r.cluster.Connect().WaitApplied(ctx, id))
			}
			r.await(func() bool { return r.prepared() == "" })
			r.await(func() bool { return probes.get(0, "/readyz") == "200 ok\n" })
			var deposits int
			r.must(r.db.SQL.QueryRowContext(ctx, "SELECT count(*) FROM deposits").Scan(&deposits))
			stop()
			if got := <-status; got != 0 || deposits != 2 || strings.Contains(r.output(), password) {
				t.Fatalf("got status %d and %d deposits, want 0 and 2, and no password in:\n%s", got, deposits, r.output())
			}
		})
	}
}

func TestResolveReadsThePasswordAsPeopleSaveIt(t *testing.T) {
	t.Setenv(passwordVariable, "from the environment")
	if got, _ := new(resolver).password(); got != "from the environment" {
		t.Errorf("with no file, got %q", got)
	}
	for i, c := range []struct{ content, want string }{
		{"pä ss", "pä ss"},
		{"\ufeff pä ss \r\n\r\n", "pä ss"},
		{"\xff\xfep\x00w\x00\r\x00\n\x00", "pw"},
		{"\n", ""},
		{"user\npassword\n", ""},
		{strings.Repeat("x", 1<<21), ""},
	} {
		r := resolver{passwordFile: filepath.Join(t.TempDir(), fmt.Sprint(i))}
		if err := os.WriteFile(r.passwordFile, []byte(c.content), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := r.password(); got != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%.20q: got %q, %v; want %q", c.content, got, err, c.want)
		}
	}
}
