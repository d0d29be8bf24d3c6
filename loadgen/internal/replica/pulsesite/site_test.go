package pulsesite

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/pulse"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

const hop = 10 * time.Millisecond

var addresses = []string{"127.0.0.1:7000", "127.0.0.1:7001", "127.0.0.1:7002"}

// cluster is three real sites in virtual time.
type cluster struct {
	t        *testing.T
	net      *testnet.Network
	dir      string
	identity *certs.Identity
	sites    [3]*Site
	meters   [3]measure.Meter
	cut      atomic.Value // the address that is cut off
}

func inCluster(t *testing.T, test func(*cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t, net: testnet.New(), dir: t.TempDir()}
		c.net.SetRoute(func(from, to string) (time.Duration, bool) {
			return hop, c.cut.Load() == from || c.cut.Load() == to
		})
		authority, err := certs.NewAuthority()
		c.check(err)
		c.identity, err = authority.Issue(certs.RoleMember, time.Hour, "site")
		c.check(err)
		for i := range c.sites {
			c.start(i)
			defer c.kill(i)
		}
		for _, s := range c.sites {
			c.check(s.Ready(t.Context()))
		}
		time.Sleep(time.Second)
		test(c)
	})
}

func (c *cluster) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) start(i int) {
	path := filepath.Join(c.dir, strconv.Itoa(i))
	data, err := replica.OpenData(boltfile.WithDisk(c.t.Context(), &c.meters[i]), path+".db")
	c.check(err)
	c.sites[i], err = Start(c.t.Context(), replica.Config{
		Self: i, Addresses: addresses, Replicas: len(addresses), Conn: c.net.Listen(addresses[i]), Identity: c.identity,
		Data: data, Dir: path, Silence: 400 * time.Millisecond, Meter: &c.meters[i],
	}, pulse.Mesh, []int{1, 1, 1})
	c.check(err)
}

// kill loses all that was not synced.
func (c *cluster) kill(i int) { c.check(errors.Join(c.sites[i].Close(), c.sites[i].data.Close())) }

// write has a transaction write the one key, and returns the writer that it found.
func (c *cluster) write(site int, id string) (string, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Second)
	defer cancel()
	ops := []workload.Op{{Write: true, Add: 1}}
	saw, err := c.sites[site].Submit(ctx, replica.Txn{ID: id, Plan: workload.Plan{{Ops: ops}}})
	if err != nil {
		return "", err
	}
	return saw[0], nil
}

func (c *cluster) wantWrite(site int, id, before string) {
	c.t.Helper()
	if saw, err := c.write(site, id); err != nil || saw != before {
		c.t.Fatalf("%s found the write of %q, want %q; error %v", id, saw, before, err)
	}
}

func (c *cluster) wantEqual(commits uint64) {
	c.t.Helper()
	time.Sleep(30 * time.Second)
	for i, s := range c.sites {
		if s.data.Applied() != commits || !slices.Equal(s.data.Rows(), c.sites[0].data.Rows()) || s.Status().Pending > 0 {
			c.t.Fatalf("site %d has %d of %d commits, or other rows; %+v", i, s.data.Applied(), commits, s.Status())
		}
	}
}

func TestAnActionCostsOneWriteAndThreePulses(t *testing.T) {
	inCluster(t, func(c *cluster) {
		for i := range c.meters {
			c.meters[i].Take()
		}
		start := time.Now()
		c.wantWrite(2, "a", "")
		// To the root, two pulses and their acknowledgements, and the third pulse.
		if hops := time.Since(start).Round(hop) / hop; hops != 6 {
			c.t.Errorf("it took %d message delays", hops)
		}
		c.wantEqual(1)
		for i, want := range []int64{0, 0, 2} { // a write is two syncs
			if got := c.meters[i].Syncs.Load(); got != want {
				c.t.Errorf("site %d made %d syncs, want %d", i, got, want)
			}
		}
	})
}

func TestACutOffRootStopsAndCatchesUpWithMoreThanAFrame(t *testing.T) {
	inCluster(t, func(c *cluster) {
		c.cut.Store(addresses[0])
		if _, err := c.write(0, "stranded"); !errors.Is(err, context.DeadlineExceeded) {
			c.t.Fatalf("the minority answered %v", err)
		}
		const writes = 16
		var clients sync.WaitGroup
		for i := range writes {
			clients.Go(func() {
				if _, err := c.write(1+i%2, fmt.Sprintf("%070000d", i)); err != nil {
					c.t.Error(err)
				}
			})
		}
		if clients.Wait(); c.sites[0].data.Applied() > 0 || c.sites[0].Status().Leading || !c.sites[1].Status().Leading {
			c.t.Error("the minority did not leave it to the others")
		}
		c.cut.Store("")
		c.wantEqual(writes + 1)
		c.wantWrite(1, "last", "stranded")
	})
}

func TestReportedCommitsKeepTheirOrderWhenAllSitesCrash(t *testing.T) {
	inCluster(t, func(c *cluster) {
		c.wantWrite(0, "a", "")
		c.wantWrite(2, "b", "a")
		c.wantWrite(1, "c", "b")
		c.wantWrite(0, "d", "c")
		for i := range c.sites {
			c.kill(i)
		}
		c.start(1)
		c.start(2)
		if _, err := c.write(1, "early"); !errors.Is(err, context.DeadlineExceeded) {
			c.t.Errorf("a majority that cannot know of d answered %v", err)
		}
		c.start(0)
		c.wantEqual(5)
		var order []string
		c.check(c.sites[2].data.Journal(0, func(e replica.Effects) bool { order = append(order, e.ID); return true }))
		if want := []string{"a", "b", "c", "d", "early"}; !slices.Equal(order, want) {
			c.t.Errorf("the order is %v, want %v", order, want)
		}
	})
}
