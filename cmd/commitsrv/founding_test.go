package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testnet"
)

// yard runs members n1, n2 and so on at 127.0.1.N, beside the console's own cluster.
type yard struct {
	*console
	dir     string
	log     transcript
	running map[int]*commitserver.Server
}

func inYard(t *testing.T, test func(*yard)) {
	atConsole(t, func(c *console) {
		for i := range c.Servers { // only their network and their authority are needed
			c.Kill(i)
		}
		y := &yard{console: c, dir: c.TempDir(), running: map[int]*commitserver.Server{}}
		defer y.stop(1, 2, 3, 4, 5)
		test(y)
	})
}

func yardAddress(n int) string { return fmt.Sprintf("127.0.1.%d:7400", n) }

func peerList(members ...int) commitserver.Config {
	config := commitserver.Config{Peers: map[string]string{}}
	for _, n := range members {
		config.Peers[fmt.Sprint("n", n)] = yardAddress(n)
	}
	return config
}

// try returns what stops the member from starting, or within 20 s.
func (y *yard) try(n int, config commitserver.Config) error {
	if err := y.launch(n, config); err != nil {
		return err
	}
	time.Sleep(20 * time.Second)
	return y.running[n].Err()
}

func (y *yard) launch(n int, config commitserver.Config) (err error) {
	y.stop(n)
	config.Name = fmt.Sprint("n", n)
	config.Dir, config.Identity = filepath.Join(y.dir, config.Name), y.Identity(certs.RoleMember, config.Name)
	config.PacketConn, config.Logger = y.net.Listen(yardAddress(n)), zerolog.New(&y.log)
	y.running[n], err = commitserver.Start(y.Context(), config)
	return err
}

// up starts members with one configuration, and waits until they are ready.
func (y *yard) up(config commitserver.Config, members ...int) {
	y.Helper()
	for _, n := range members {
		y.must(y.launch(n, config))
	}
	for _, n := range members {
		y.awaitProblem(n, "")
	}
}

func (y *yard) awaitProblem(n int, want string) {
	y.Helper()
	for began := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		if got := y.running[n].Status().Problem; got == want || want != "" && strings.HasPrefix(got, want) {
			return
		} else if time.Since(began) > time.Minute {
			y.Fatalf("n%d says %q, want %q; it failed with %v", n, got, want, y.running[n].Err())
		}
	}
}

func (y *yard) stop(members ...int) {
	for _, n := range members {
		if s := y.running[n]; s != nil {
			_ = s.Close()
		}
		delete(y.running, n)
	}
}

func (y *yard) fails(err error, texts ...string) {
	y.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			y.Fatalf("got %v, want an error with %q", err, text)
		}
	}
}

func (y *yard) logged(text string) {
	y.Helper()
	if !strings.Contains(y.log.output(), text) {
		y.Fatalf("%q is not in the log", text)
	}
}

var joining = commitserver.Config{Join: true}

func TestMembersThatWereFoundedAloneRefuseAPeerList(t *testing.T) {
	inYard(t, func(y *yard) {
		y.up(peerList(), 1, 2, 3)
		y.logged("founding a cluster of one")
		y.run("status --members 127.0.1.1,127.0.1.2,127.0.1.3", 1, "different clusters")
		y.fails(y.try(1, peerList(1, 2, 3)), "the peer list contradicts", "n2 is in cluster", "n3 is in cluster")
		y.stop(2, 3)
		y.fails(y.try(2, peerList(1, 2, 3)), "the peer list contradicts", "cluster of one", "member add")
		y.up(peerList(), 1) // nothing is lost

		// The list may run ahead of members that wait to join.
		y.must(y.launch(4, joining))
		y.up(peerList(1, 4, 5), 1)
		y.run("member add n4 127.0.1.4 --members 127.0.1.1", 0)
		y.run("member remove n4 --members 127.0.1.1", 0)
		y.stop(4)
		y.must(y.try(1, peerList(1, 4, 5)))
		y.awaitProblem(1, "")
	})
}

func TestAMemberAmongOtherClustersStops(t *testing.T) {
	inYard(t, func(y *yard) {
		y.up(peerList(1, 2), 1, 2)
		y.up(peerList(), 3, 4, 5)
		y.must(y.try(1, peerList(1, 2, 3))) // one stray member does not stop a cluster
		y.logged("peer n3 is in another cluster")
		y.fails(y.try(1, peerList(1, 2, 3, 4, 5)), "different clusters", "n3 is in cluster", "n5 is in cluster")
	})
}

func TestAStalePeerListStillWorks(t *testing.T) {
	inYard(t, func(y *yard) {
		founders := peerList(1, 2, 3)
		y.up(founders, 1, 2, 3)
		for _, n := range []int{4, 5} {
			y.must(y.launch(n, joining))
			y.run(fmt.Sprintf("member add n%d 127.0.1.%[1]d --members 127.0.1.1", n), 0)
		}
		y.run("member remove n2 --members 127.0.1.1", 0)
		y.run("member remove n3 --members 127.0.1.1", 0)

		// The old names live on, each as a cluster of its own.
		y.stop(2, 3)
		dir := y.dir
		y.dir = y.TempDir()
		y.up(peerList(), 2, 3)
		y.dir = dir
		for _, config := range []commitserver.Config{founders, peerList(1, 4, 5), peerList()} {
			y.must(y.try(1, config))
			y.awaitProblem(1, "")
		}
	})
}

func TestARemovedMemberSaysSo(t *testing.T) {
	inYard(t, func(y *yard) {
		const removed = "removed from the cluster"
		founders := peerList(1, 2, 3)
		y.up(founders, 1, 2, 3)
		y.must(y.launch(4, joining))
		y.awaitProblem(4, "waiting to be added")
		y.run("member add n4 127.0.1.4 --members 127.0.1.1", 0)
		if strings.Contains(y.log.output(), removed) {
			y.Fatal("a member that joins is called removed")
		}
		y.run("member remove n4 --members 127.0.1.1", 0)
		y.awaitProblem(4, removed)
		y.must(y.try(4, joining))
		y.awaitProblem(4, removed)
		y.logged(removed)

		y.stop(3) // so it never hears of it from the log
		time.Sleep(time.Second)
		y.run("member remove n3 --members 127.0.1.1", 0)
		time.Sleep(5 * time.Second)
		y.must(y.launch(3, founders))
		y.awaitProblem(3, removed)

		y.run("member remove n2 --members 127.0.1.1", 0)
		y.awaitProblem(2, removed)
		y.stop(1)
		y.must(y.try(2, founders)) // with no leader to ask
		y.awaitProblem(2, removed)
	})
}

func TestFoundersWaitForSlowLookUpsAndNameFailedOnes(t *testing.T) {
	inYard(t, func(y *yard) {
		config, known := peerList(), map[string][]string{"one": {"127.0.1.1"}, "two": {"127.0.1.2"}}
		config.Peers = map[string]string{"n1": "one:7400", "n2": "two:7400", "n3": "three:7400"}
		resolve := func(three ...string) {
			y.net.SetResolver(func(_, host string) ([]string, time.Duration) {
				if host == "three" {
					return three, 3500 * time.Millisecond
				}
				return known[host], 3500 * time.Millisecond
			})
		}
		resolve()
		y.must(y.launch(1, config))
		y.must(y.try(2, config))
		y.logged("member n3 at three:7400: the DNS look-up of three failed: lookup three: no such host")
		resolve("127.0.1.3")
		y.up(config, 3)

		// The check of a restarted member's peers waits for them too.
		y.dir = y.TempDir()
		y.up(peerList(), 3)
		y.fails(y.try(3, config), "is from another cluster")
	})
}

func TestFoundersFindEachOtherOverALoadedLine(t *testing.T) {
	inYard(t, func(y *yard) {
		y.net.SetShape(func(from, to string) testnet.Line {
			return testnet.Line{Name: from + to, Rate: 256_000, Queue: 5 * time.Second}
		})
		y.net.SetRoute(func(_, _ string) (time.Duration, bool) { return 550 * time.Millisecond, false })
		for n := 1; n <= 2; n++ {
			y.must(y.launch(n, peerList(1, 2)))
		}
		time.Sleep(20 * time.Second)
		if a, b := y.running[1].Status().Group, y.running[2].Status().Group; a == 0 || a != b {
			y.Fatalf("the members are in clusters %x and %x", a, b)
		}
		y.net.SetShape(nil)
		y.dropTo()
		y.awaitProblem(1, "")
	})
}

func TestAFounderNamesAPeerThatWaitsToJoin(t *testing.T) {
	inYard(t, func(y *yard) {
		y.must(y.launch(2, joining))
		y.fails(y.try(1, peerList(1, 2, 3)), "n2 is set to join")
	})
}
