package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/test/testcluster"
)

func TestFourthSaleLeavesNoOrder(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	cluster, certDir, dataDir := testcluster.Start(t, testcluster.Options{Members: 1}), t.TempDir(), t.TempDir()
	must(cluster.Identity(certs.RoleParticipant, "orders", "stock").Save(certDir))
	for n := 1; n <= 3; n++ {
		report, err := sell(t.Context(), cluster.Addrs(), certDir, dataDir)
		if must(err); report != fmt.Sprintf("order %d is committed; kettles left: %d", n, 3-n) {
			t.Fatal(report)
		}
	}
	if _, err := sell(t.Context(), cluster.Addrs(), certDir, dataDir); !errors.Is(err, sqlite3.CONSTRAINT_CHECK) {
		t.Fatalf("the fourth sale: %v", err)
	}

	orders, err := sqlite3.Open(filepath.Join(dataDir, "orders.sqlite"))
	must(err)
	defer orders.Close()
	count, _, err := orders.Prepare("SELECT count(*) FROM orders")
	must(err)
	defer count.Close()
	if count.Step(); count.ColumnInt(0) != 3 {
		t.Errorf("the file has %d orders", count.ColumnInt(0))
	}
}
