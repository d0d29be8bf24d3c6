// Package txtest gives an application's tests a commit cluster, and faults to try.
//
//	cluster := txtest.Start(t, txtest.Options{})
//	store, err := postgres.Open(ctx, cluster.Client, "orders", pool, postgres.Options{})
//	...
//	cluster.Force(txtest.Retry, txtest.UnknownCommit)
//
// The members are real, and run in the test's process on an in-memory network. With stores
// that use no sockets, they also run in the virtual time of testing/synctest. If the
// environment has OPTCOMMIT_TEST_LOG, members and clients log to the test's output.
//
// # One database for many tests
//
// A store normally belongs to the first cluster that opens it. One that a test opens first
// belongs to all clusters of this package instead, under its participant name. Tests can use
// it at the same time, from several processes, and run after run. They see each other's rows.
// No other cluster accepts that store, and this package accepts no other cluster's.
//
// Close each store when the test ends. That waits for its prepared branches. Those of a test
// that was killed are rolled back by the next one that has the same temporary directory.
package txtest

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/private"
)

const (
	maxDelay = 250 * time.Millisecond
	// These are longer than the defaults, so that a busy machine keeps its leader, and causes
	// no retry that a test does not expect.
	electionTimeout = 500 * time.Millisecond
	voteTimeout     = time.Minute
)

// Options adjust a cluster. The zero value is ready to use.
type Options struct {
	// Members is 1, 3 or 5. The default is 3. One is the cheapest, and the steadiest on a busy
	// machine, but it has no use for Delay or KillLeader.
	Members int
	// Delay is added to each packet between two members, so a commit takes at least twice
	// as long. The limit is 250 ms.
	Delay time.Duration
}

// Cluster ends with its test. It is safe for concurrent use.
type Cluster struct {
	// Client may act as any participant.
	Client *participantlib.Client

	t   testing.TB
	rig *rig

	mu    sync.Mutex
	inner *testcluster.Cluster
}

// Start returns a cluster that is ready, or fails the test.
func Start(t testing.TB, o Options) *Cluster {
	t.Helper()
	if o.Delay < 0 || o.Delay > maxDelay {
		t.Fatalf("txtest: Delay %v is outside its limits, 0 to %v", o.Delay, maxDelay)
	}
	o.Members = cmp.Or(o.Members, 3)
	if o.Members != 3 && o.Members != 5 && (o.Members != 1 || o.Delay != 0) {
		t.Fatalf("txtest: Members is %d: it must be 3 or 5, or 1 with no Delay", o.Members)
	}
	network := testnet.New()
	network.SetRoute(func(from, to string) (time.Duration, bool) {
		if netip.MustParseAddrPort(from).Addr() == netip.MustParseAddrPort(to).Addr() { // clients have another
			return o.Delay, false
		}
		return 0, false
	})
	c := &Cluster{t: t}
	c.inner = testcluster.Start(t, testcluster.Options{
		Members: o.Members, Net: network,
		Configure: func(_ int, config *commitserver.Config) {
			config.ElectionTimeout, config.VoteTimeout = max(electionTimeout, 10*o.Delay), voteTimeout
		},
	})
	var err error
	if c.rig, err = newRig(c.inner.Servers[0].Status().Group); err != nil {
		t.Fatalf("txtest: %v", err)
	}
	t.Cleanup(func() {
		if err := c.rig.close(); err != nil {
			t.Errorf("txtest: %v", err)
		}
	})
	c.Client = c.Connect()
	return c
}

// Config returns the configuration of one more client, for code that calls
// [participantlib.Connect] itself. Change what you like but PacketConn, and use it once.
func (c *Cluster) Config() participantlib.Config {
	c.mu.Lock()
	defer c.mu.Unlock()
	config := c.inner.ClientConfig()
	config.PacketConn = private.RiggedConn{PacketConn: config.PacketConn, Rig: c.rig}
	return config
}

// Connect returns one more client, as another process would have. It is closed when the test ends.
func (c *Cluster) Connect() *participantlib.Client {
	c.t.Helper()
	return c.inner.ConnectWith(c.Config())
}

// KillLeader stops the leader without warning, and returns before another is elected. Call it
// within a transaction to have that commit across the change. The member that was killed before
// is first started again, so a majority stays.
func (c *Cluster) KillLeader() {
	c.t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.inner.Servers) == 1 {
		c.t.Errorf("txtest: KillLeader needs more than one member")
		return
	} else if err := c.revive(); err != nil {
		c.t.Errorf("txtest: %v", err)
		return
	}
	c.inner.Kill(c.inner.Leader())
}

func (c *Cluster) revive() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for i, server := range c.inner.Servers {
		if server != nil {
			continue
		}
		err := c.inner.TryRestart(i)
		if err == nil {
			err = c.inner.Servers[i].Ready(ctx)
		}
		if err != nil {
			return fmt.Errorf("restart member %s: %w", testcluster.Name(i), err)
		}
	}
	return nil
}
