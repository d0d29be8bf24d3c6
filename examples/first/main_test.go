package main

import (
	"testing"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func TestOrderIsStored(t *testing.T) {
	cluster, certDir, dataDir := testcluster.Start(t, testcluster.Options{}), t.TempDir(), t.TempDir()
	if err := cluster.Identity(certs.RoleParticipant, "orders", "stock").Save(certDir); err != nil {
		t.Fatal(err)
	}
	if err := order(t.Context(), cluster.Addrs(), certDir, dataDir); err != nil {
		t.Fatal(err)
	}
	orders, err := kv.Open(t.Context(), cluster.Connect(), "orders", dataDir+"/orders.db", kv.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer orders.Close()
	var got string
	err = orders.Scan(t.Context(), func(key string, value []byte) error {
		got += key + "=" + string(value)
		return nil
	})
	if err != nil || got != "order-1=a kettle" {
		t.Errorf("the store holds %q: %v", got, err)
	}
}
