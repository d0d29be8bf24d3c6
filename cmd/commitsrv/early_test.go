package main

import (
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/participantlib"
)

func TestEarlyVoteIsShownAndIsNoEvidenceForACommit(t *testing.T) {
	atConsole(t, func(c *console) {
		orders := c.open("orders")
		tx, err := orders.client.BeginWith(c.Context(), participantlib.TxOptions{Timeout: time.Minute})
		c.must(err)
		b, err := orders.Join(c.Context(), tx)
		c.must(err)
		c.must(b.Put(c.Context(), "k", nil))
		b.Done()
		time.Sleep(time.Second)
		id := tx.ID().String()
		c.run("txn list", 0, id+" +open .* the end of its work")
		c.run("txn show "+id, 0, `orders +\w+ +voted yes \(early\) +connected`, "not closed yet")
		c.run("txn show --json "+id, 0, `"voted_early": true`)

		for i := range 3 {
			c.Kill(i)
		}
		c.run("recover --yes --data-dir "+c.Dir(2)+" --advertise "+c.Addrs()[2], 0)
		c.Restart(2)
		time.Sleep(4 * time.Second)
		c.run("txn show "+id, 0, `still prepared \(early\)`, "no evidence for a commit")
		c.run("txn settle --commit "+id, 1, "no evidence for a commit", "repeat with --yes")
		c.run("txn show "+id, 0, "State +in_doubt")
		c.run("txn settle --commit --yes "+id, 0, `committed \(operator\)`, "no evidence for a commit")
	})
}

func TestRepeatedRequestIsPointedOutThoughTheListIsKnown(t *testing.T) {
	x := admin.Txn{State: admin.InDoubt, BranchesComplete: true, Branches: []admin.Branch{{Prepared: true}}}
	if doubt := commitDoubt(x); doubt != "" {
		t.Errorf("with listed branches only: %s", doubt)
	}
	x.Branches = append(x.Branches, admin.Branch{Prepared: true, Early: true})
	if doubt := commitDoubt(x); !strings.Contains(doubt, "rolls it back") {
		t.Errorf("with an unlisted one: %q", doubt)
	}
}

func TestStatusSaysWhatASwitchOfVersionWaitsFor(t *testing.T) {
	s := admin.Status{Leading: true, Version: 1, Members: []admin.Member{
		{Name: "m1", Reachable: true, Version: 2}, {Name: "m2", Reachable: true, Version: 1}, {Name: "m3"},
	}}
	var out strings.Builder
	if err := show(&out, false, s, func(t table) { statusTable(t, s) }); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"version 1; switches to 2 once every member", "2 ready", "1 ready", "- unreachable"} {
		if !strings.Contains(strings.Join(strings.Fields(out.String()), " "), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}
