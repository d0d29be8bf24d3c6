// Package exampletest runs the SQL adapters' examples, which need servers and so
// cannot run by themselves.
package exampletest

import (
	"strings"
	"testing"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
)

// Run gives example a cluster, through MEMBERS and CERT_DIR, and a database, and
// checks that it takes one of item 42 out of stock.
func Run(t *testing.T, kind dbserver.Kind, example func(*sqlurl.Database)) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := sqlurl.New(dbtest.Database(t, kind), sqlurl.PoolOptions{})
	must(err)
	defer db.Close()
	_, err = db.SQL.ExecContext(t.Context(), "CREATE TABLE items AS SELECT 42 AS id, 5 AS on_hand")
	must(err)
	cluster, certDir := testcluster.Start(t, testcluster.Options{Members: 1}), t.TempDir()
	must(cluster.Identity(certs.RoleParticipant, "stock").Save(certDir))
	t.Setenv("MEMBERS", strings.Join(cluster.Addrs(), ","))
	t.Setenv("CERT_DIR", certDir)

	example(db)

	var left int
	must(db.SQL.QueryRowContext(t.Context(), "SELECT on_hand FROM items").Scan(&left))
	if left != 4 {
		t.Errorf("%d items are left, want 4", left)
	}
}
