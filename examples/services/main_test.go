package main

import (
	"strings"
	"testing"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

func TestTripIsBookedWholeOrNotAtAll(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{})
	config := participantlib.Config{
		Members:  cluster.Addrs(),
		Identity: cluster.Identity(certs.RoleParticipant, "flights", "hotels"),
	}
	var out strings.Builder
	if err := run(t.Context(), &out, config, t.TempDir()); err != nil {
		t.Fatal(err)
	}
	want := "booked /seat-1 and /room-1\nbooked nothing: /room-1 is taken\nbooked /seat-2 and /room-2\n"
	if out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}
