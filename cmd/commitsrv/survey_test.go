package main

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testnet"
)

// start runs a member beside the console's cluster, with a certificate of the same authority.
func (c *console) start(addr string, config commitserver.Config) *commitserver.Server {
	c.Helper()
	if config.Dir == "" {
		config.Dir = c.TempDir()
	}
	config.Identity, config.PacketConn = c.Identity(certs.RoleMember, config.Name), c.net.Listen(addr)
	s, err := commitserver.Start(c.Context(), config)
	c.must(err)
	c.Cleanup(func() { _ = s.Close() })
	return s
}

func TestTheBestSurvivorIsNamedEvenIfItHasRestarted(t *testing.T) {
	atConsoleOf(t, 5, func(c *console) {
		orders, stock := c.open("orders"), c.open("stock")
		c.dropTo(c.Addrs()[4])
		for i := range 40 {
			c.must(c.write(fmt.Sprint(i), orders, stock).Commit(c.Context()))
		}
		committed := c.Servers[0].Status().Applied
		time.Sleep(2 * time.Second)
		for i := range 4 {
			c.Kill(i)
		}
		c.dropTo()
		c.Restart(2)
		time.Sleep(4 * time.Second)

		const members = " --members 127.0.0.1:7005"
		text := c.run("status"+members, 1, `Best survivor +m3,`, `m5 +\S+ +follower +[1-9]\d* +[1-9]\d+ `,
			`m1 +\S+ +follower +- +- +- +unreachable`, "the view of m3")
		shown := regexp.MustCompile(`m3 +\S+ +follower +(\d+) +0 `).FindStringSubmatch(text)[1]
		if kept, _ := strconv.ParseUint(shown, 10, 64); kept < committed {
			c.Errorf("m3 would keep %d entries, and had %d", kept, committed)
		}
		c.run("status --json"+members, 1, `"best_survivor": "m3"`, `"kept_index": `+shown+",")

		c.run("recover --dry-run "+c.Dir(4)+" "+c.Dir(0), 1, "in use", "Best survivor +m1 in")
		c.Kill(2)
		c.Kill(4)
		var preview struct {
			Directory string `json:"best_directory"`
			Survivors []struct {
				Kept json.Number `json:"kept_index"`
			}
		}
		c.must(json.Unmarshal([]byte(c.run("recover --json --dry-run "+c.Dir(4)+" "+c.Dir(2), 0)), &preview))
		if preview.Directory != c.Dir(2) || preview.Survivors[1].Kept.String() != shown {
			c.Errorf("status showed %s for m3, and the preview is %+v", shown, preview)
		}
		command := "recover --advertise 127.0.0.1:7003 --data-dir " + c.Dir(2)
		c.run(command, 1, "m3 would keep its log up to entry "+shown+",")
		c.run(command+" --yes --dry-run", 0, "m3 +"+shown+" ")
		c.run(command+" --yes "+c.Dir(4), 1, "only --dry-run takes")
		c.run(command+" --yes", 0, "kept up to entry "+shown+";")
	})
}

// The old majority's log may be longer than that of the cluster that was recovered without it.
func TestASurvivorOfALaterRecoveryIsTheBest(t *testing.T) {
	atConsole(t, func(c *console) {
		c.Kill(2)
		time.Sleep(20 * time.Second)
		c.Kill(0)
		c.Kill(1)
		c.run("recover --yes --advertise 127.0.0.1:7003 --data-dir "+c.Dir(2), 0)
		c.run("recover --dry-run "+c.Dir(0)+" "+c.Dir(2)+" "+c.Dir(1), 0, "Best survivor +m3 in")

		dir := c.TempDir()
		other := c.start("127.0.0.4:7400", commitserver.Config{Name: "m4", Dir: dir})
		c.must(other.Ready(c.Context()))
		c.must(other.Close())
		if text := c.run("recover --dry-run "+c.Dir(0)+" "+dir, 1, "different clusters"); strings.Contains(text, "Best ") {
			c.Error("a survivor is named")
		}
	})
}

func TestMembersOfDifferentClustersAreAnError(t *testing.T) {
	atConsole(t, func(c *console) {
		c.must(c.start("127.0.0.4:7400", commitserver.Config{Name: "m4"}).Ready(c.Context()))
		const both = " --members 127.0.0.1:7001,127.0.0.4"
		for _, command := range []string{"status", "status --json", "member list", "txn list", "member remove m2"} {
			c.run(command+both, 1, "different clusters", "127.0.0.4:7400")
		}
		c.net.SetRoute(func(from, _ string) (time.Duration, bool) {
			if from == "127.0.0.4:7400" {
				return 300 * time.Millisecond, false
			}
			return time.Millisecond, false
		})
		c.run("status"+both, 1, "127.0.0.4:7400: m4 of cluster")
		c.run("status --members 127.0.0.1:7001,127.0.0.5", 0)

		// A member was wiped, and started with no peers. It must stay removable.
		c.Kill(2)
		c.must(c.start(c.Addrs()[2], commitserver.Config{Name: "m3"}).Ready(c.Context()))
		c.run("status --members 127.0.0.1:7001", 1, "different clusters", "Leader +m1")
		c.run("member remove m3 --members 127.0.0.1:7003,127.0.0.1:7001", 0, "m3 is removed")
		c.run("status --members 127.0.0.1:7001", 0)
	})
}

// slowNames resolves "hostN" to 127.0.0.N, in 3.5 s.
func slowNames(_, host string) (ips []string, delay time.Duration) {
	if n, ok := strings.CutPrefix(host, "host"); ok {
		ips = []string{"127.0.0." + n}
	}
	return ips, 3500 * time.Millisecond
}

func TestOperatorWaitsForSlowLookUpsAndNamesFailedOnes(t *testing.T) {
	atConsole(t, func(c *console) {
		c.net.SetResolver(slowNames)
		c.run("status --members host1:7002", 0, "Leader +m1")
		c.run("status --members nowhere", 1, "nowhere:7400: the DNS look-up of nowhere failed: .*no such host")
		c.run("member remove m2 --members nowhere", 1, "DNS look-up of nowhere failed: .*no such host")
		c.run("status --members host1:7002 --timeout 2s", 1, "DNS look-up of host1 failed: the resolver has not answered")

		c.start("127.0.0.4:7400", commitserver.Config{Name: "m4", Join: true, Advertise: "host4:7400"})
		c.run("member add m4 nowhere", 1, "DNS look-up of nowhere failed: .*no such host")
		c.run("member add m4 host4", 0, "has caught up")
		c.run("leader transfer m4", 0)
		c.run("status --members host1:7002", 0, "Leader +m4") // two look-ups, one after the other
		c.net.SetResolver(func(from, host string) ([]string, time.Duration) {
			if from == operatorAddress {
				return nil, 0
			}
			return slowNames(from, host)
		})
		c.run("status", 1, "no leader answered", "DNS look-up of host4 failed")
		c.run("member remove m2", 1, "no leader was found", "DNS look-up of host4 failed")
	})
}

func TestOperatorWorksOverASlowLine(t *testing.T) {
	atConsole(t, func(c *console) {
		slow := func(a, b string) {
			on := func(from, to string) bool {
				return from == a && strings.HasPrefix(to, b) || to == a && strings.HasPrefix(from, b)
			}
			c.net.SetRoute(func(from, to string) (time.Duration, bool) {
				if on(from, to) {
					return 400 * time.Millisecond, false
				}
				return time.Millisecond, false
			})
			c.net.SetShape(func(from, to string) testnet.Line {
				if on(from, to) {
					return testnet.Line{Name: from + to, Rate: 64_000, Queue: 10 * time.Second}
				}
				return testnet.Line{}
			})
		}
		slow(operatorAddress, "")
		c.run("status --timeout 1m", 0, "Leader +m1")
		slow(operatorAddress, c.Addrs()[0]) // the leader alone is far
		c.run("status --timeout 1m", 0, "Leader +m1")
		c.run("member remove m2 --timeout 1m", 0)
	})
}
