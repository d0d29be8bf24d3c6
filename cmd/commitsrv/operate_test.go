package main

import (
	"context"
	"encoding/json"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// console runs the operator's commands against a cluster in virtual time. With
// -v, the tests print the transcripts that docs/repair.md quotes.
type console struct {
	*testing.T
	*testcluster.Cluster
	net *testnet.Network
}

func atConsole(t *testing.T, test func(*console)) { atConsoleOf(t, 3, test) }

// operatorAddress is where the commands run.
const operatorAddress = "127.0.0.9:9000"

func atConsoleOf(t *testing.T, members int, test func(*console)) {
	certDir, socket := t.TempDir(), operatorSocket
	defer func() { operatorSocket = socket }()
	t.Setenv("OPTCOMMIT_CERTS", certDir)
	t.Setenv("OPTCOMMIT_MEMBERS", "127.0.0.1:7003")
	synctest.Test(t, func(t *testing.T) {
		c := &console{T: t, net: testnet.New()}
		c.dropTo()
		operatorSocket = func(context.Context) (net.PacketConn, error) { return c.net.Listen(operatorAddress), nil }
		c.Cluster = testcluster.Start(t, testcluster.Options{
			Members: members, Net: c.net, Configure: func(_ int, c *commitserver.Config) { c.VoteTimeout = time.Minute },
		})
		c.must(c.Identity(certs.RoleAdmin, "ops").Save(certDir))
		time.Sleep(time.Second)
		c.run("leader transfer m1", 0, "Member m1 leads")
		test(c)
	})
}

func (c *console) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

// dropTo loses all packets for the given addresses.
func (c *console) dropTo(addrs ...string) {
	c.net.SetRoute(func(_, to string) (time.Duration, bool) {
		return time.Millisecond, slices.Contains(addrs, to)
	})
}

// run checks a command's exit status, and that its output matches each pattern.
func (c *console) run(line string, status int, patterns ...string) string {
	c.Helper()
	var stdout, stderr strings.Builder
	got := run(c.Context(), strings.Fields(line), &stdout, &stderr)
	c.Logf("\n$ commitsrv %s\n%s%s", line, &stdout, &stderr)
	if got != status {
		c.Fatalf("exit status %d, want %d", got, status)
	}
	for _, p := range patterns {
		if !regexp.MustCompile(p).MatchString(stdout.String() + stderr.String()) {
			c.Fatalf("the output does not match %q", p)
		}
	}
	return stdout.String()
}

type shop struct {
	*kv.Store
	client *participantlib.Client
	socket net.PacketConn
}

func (c *console) open(name string) shop {
	config := c.ClientConfig()
	s := shop{client: c.ConnectWith(config), socket: config.PacketConn}
	var err error
	s.Store, err = kv.Open(c.Context(), s.client, name, filepath.Join(c.TempDir(), name), kv.Options{})
	c.must(err)
	c.Cleanup(func() { _ = s.Close() })
	return s
}

// write has a transaction of home's put a key at both stores.
func (c *console) write(key string, home, guest shop) *participantlib.Tx {
	put := func(s shop, tx *participantlib.Tx) {
		b, err := s.Join(c.Context(), tx)
		c.must(err)
		c.must(b.Put(c.Context(), key, nil))
	}
	tx, err := home.client.Begin(c.Context())
	c.must(err)
	put(home, tx)
	token, err := tx.Token()
	c.must(err)
	visit, err := guest.client.JoinWith(c.Context(), token, participantlib.JoinOptions{})
	c.must(err)
	put(guest, visit)
	c.must(tx.AddReceipt(visit.Receipt()))
	return tx
}

// commitUnheard commits tx while s hears nothing after the prepare.
func (c *console) commitUnheard(tx *participantlib.Tx, s shop, alsoDeaf ...string) {
	result := make(chan error)
	go func() { result <- tx.Commit(c.Context()) }()
	for s.Prepared() == 0 {
		time.Sleep(100 * time.Microsecond)
	}
	c.dropTo(append(alsoDeaf, s.socket.LocalAddr().String())...)
	c.must(<-result)
}

func TestOperatorChangesMembers(t *testing.T) {
	atConsole(t, func(c *console) {
		c.must(c.write("k", c.open("orders"), c.open("stock")).Commit(c.Context()))
		c.Kill(1)
		time.Sleep(4 * time.Second)
		c.run("status", 0, `Leader +m1 \(term`, `m2 +127.0.0.1:7002 +follower +\d+ +[1-9]\d* +2 +unreachable: no answer`,
			`m3 .* 2 +ready`, "Protocol +version 2\n")
		c.run("member remove m3", 1, "would lose the quorum")
		c.run("member remove m2", 0, "m2 is removed")
		m4, err := commitserver.Start(c.Context(), commitserver.Config{
			Name: "m4", Dir: c.TempDir(), Identity: c.Identity(certs.RoleMember, "m4"),
			PacketConn: c.net.Listen("127.0.0.4:7400"), Join: true,
		})
		c.must(err)
		defer m4.Close()
		c.run("member add m4", 1, "name and its address")
		c.run("member add m4 127.0.0.4", 0, "m4 at 127.0.0.4:7400 has caught up")
		c.run("member add m4=127.0.0.4 --json", 0, `"member": "m4"`)
		c.run("leader transfer m4 --json", 0, `"leader": "m4"`)
		var list struct{ Members []struct{ Name, Role string } }
		if err := json.Unmarshal([]byte(c.run("member list --json", 0)), &list); err != nil || len(list.Members) != 3 ||
			list.Members[2].Role != "leader" {
			c.Fatalf("members: %+v, %v", list, err)
		}
		c.run("leader transfer", 0, "Member m[13] leads")
		c.run("status --json", 0, `"retention_seconds": 120,`, `\n  "protocol_version": 2,`,
			`\n      "protocol_version": 2`)
	})
}

func TestStatusWaitsOutAnElection(t *testing.T) {
	atConsole(t, func(c *console) {
		c.Kill(0)
		c.run("status", 0, "Leader +m[23] ")
	})
}

func TestOperatorFindsWhatIsStuck(t *testing.T) {
	atConsole(t, func(c *console) {
		orders, stock := c.open("orders"), c.open("stock")
		c.run("txn list --json", 0, `"transactions": \[\]`)
		owed, stuck := c.write("a", orders, stock), c.write("b", orders, stock)
		c.commitUnheard(owed, stock)
		time.Sleep(time.Second)
		go func() { _ = stuck.Commit(c.Context()) }()
		time.Sleep(4 * time.Second)
		owedID, stuckID := owed.ID().String(), stuck.ID().String()

		c.run("txn list --older-than 1s", 0,
			owedID+" +unapplied .* acknowledgement of stock\n"+stuckID+" +open .* vote of stock")
		c.run("txn list --limit 1", 0, "and 1 more")
		c.run("txn list --state stuck", 1, "want open, unapplied or in_doubt")
		c.run("txn show "+strings.ToUpper(stuckID), 0, `orders +\w+ +voted yes +connected`, `stock +\w+ +vote missing +gone`)
		c.run("txn show 12", 1, "not a transaction ID")
		c.run("txn settle --abort "+stuckID, 1, "is not in doubt")
		c.run("txn abort "+owedID+" "+stuckID, 1, owedID+" has committed", stuckID+` +aborted \(operator\)`)

		c.run("participant list", 0, `stock +\w+ +[\d.]+s ago +0 +1 +0`)
		c.run("participant retire nobody", 1, "no participant is named")
		c.run("participant retire stock", 1, `commits \(1\).*--yes`)
		c.run("participant retire orders --yes", 1, "was heard from")
		c.must(stock.socket.Close())
		time.Sleep(11 * time.Second)
		c.run("participant retire stock --yes", 0, "the name stock is free")
		c.run("participant list", 0, `stock +\w+ +retired +0 +0`)
		c.run("txn show "+owedID, 0, "State +committed\n")
	})
}

func TestOperatorRecoversFromADisaster(t *testing.T) {
	atConsole(t, func(c *console) {
		orders, stock := c.open("orders"), c.open("stock")
		time.Sleep(3 * time.Second)
		survivor := c.Addrs()[2]
		c.dropTo(survivor)
		tx := c.write("k", orders, stock)
		c.commitUnheard(tx, stock, survivor)
		c.Kill(0)
		c.Kill(1)
		c.dropTo()
		time.Sleep(4 * time.Second)
		c.run("status", 1, "Leader +none", "m3 .* no leader", "no leader answered")
		c.run("participant list --timeout 1s", 0, "stock", "may be out of date") // the dead members do not use it all

		command := "recover --data-dir " + c.Dir(2) + " --advertise " + survivor
		c.run(command+" --yes", 1, "in use")
		c.Kill(2)
		c.run(command, 1, "repeat with --yes")
		c.run("recover --yes --data-dir "+c.Dir(2), 1, "--advertise")
		c.run(command+" --yes", 0, "Only member +m3 at "+survivor)
		c.Restart(2)
		time.Sleep(4 * time.Second)

		id := tx.ID().String()
		c.run("status", 0, "1 in doubt", "Recoveries +1")
		c.run("txn list --state in_doubt", 0, id+" +in_doubt .* prepared at stock")
		c.run("txn show "+id, 0, `stock +\w+ +still prepared`)
		c.run("txn settle "+id, 1, "one of --commit and --abort")
		c.run("txn settle --commit "+id, 0, `committed \(operator\)`)
		time.Sleep(time.Second)
		if stock.Prepared() != 0 {
			c.Fatal("the branch is still prepared")
		}
	})
}
