package group_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/replica/group"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// A time in these tests reads as tens of message delays and units of writes.
const (
	hop       = 10 * time.Millisecond
	writeTime = time.Millisecond
	size      = 3
)

type initiator interface {
	traffic.Protocol
	io.Closer
}

// design is how a test starts parties.
type design struct {
	groups  int
	start   func(context.Context, group.Config) (replica.Site, error)
	connect func(context.Context, group.Config) (initiator, error)
}

// cluster is real replicas and an initiator in virtual time.
type cluster struct {
	design
	traffic.Sink
	t         *testing.T
	net       *testnet.Network
	dir       string
	identity  *certs.Identity
	addresses []string
	sites     []replica.Site
	data      []*replica.Data // nil where a replica is down
	initiator initiator
	meter     measure.Meter
	ports     atomic.Int64
	cut       sync.Map // the hosts that are cut off
}

func (c *cluster) LastStep(traffic.LastStep) {}

func (c *cluster) Write(path string, synced bool, write func() error) error {
	if !synced {
		c.t.Errorf("a write to %s is not synced", path)
	}
	if filepath.Dir(path) == c.dir { // and not in the directory of a log
		time.Sleep(writeTime)
	}
	return write()
}

func host(i int) string { return fmt.Sprint("127.0.0.", i+1) }

func inCluster(t *testing.T, d design, test func(*cluster)) {
	synctest.Test(t, func(t *testing.T) {
		n := d.groups * size
		c := &cluster{
			design: d, t: t, net: testnet.New(), dir: t.TempDir(),
			sites: make([]replica.Site, n), data: make([]*replica.Data, n),
		}
		c.net.SetRoute(func(from, to string) (time.Duration, bool) { return hop, c.isCut(from) || c.isCut(to) })
		authority, err := certs.NewAuthority()
		c.check(err)
		c.identity, err = authority.Issue(certs.RoleMember, 24*time.Hour, "*")
		c.check(err)
		for i := range n {
			c.addresses = append(c.addresses, host(i)+":7000")
		}
		for i := range n {
			c.restart(i)
			defer c.kill(i)
		}
		for _, s := range c.sites {
			c.check(s.Ready(t.Context()))
		}
		c.initiator, err = d.connect(t.Context(), c.config(n))
		c.check(err)
		defer c.initiator.Close()
		time.Sleep(time.Second)
		test(c)
	})
}

func (c *cluster) isCut(addr string) bool {
	h, _, _ := net.SplitHostPort(addr)
	_, cut := c.cut.Load(h)
	return cut
}

func (c *cluster) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) config(i int) group.Config {
	return group.Config{
		Config: replica.Config{
			Self: i, Addresses: c.addresses, Replicas: len(c.addresses), Identity: c.identity,
			Dir: filepath.Join(c.dir, fmt.Sprint(i)), Silence: 400 * time.Millisecond, Meter: &c.meter,
		},
		Size: size, Name: func(i int) string { return fmt.Sprint("m", i) }, SnapshotEntries: 16,
		Timeout: 10 * time.Second, Sink: c,
		Dial: func() (net.PacketConn, error) {
			return c.net.Listen(fmt.Sprint(host(i), ":", 8000+c.ports.Add(1))), nil
		},
	}
}

func (c *cluster) restart(i int) {
	c.cut.Delete(host(i))
	ctx, config := boltfile.WithDisk(c.t.Context(), c), c.config(i)
	var err error
	c.data[i], err = replica.OpenData(ctx, config.Dir+".db")
	c.check(err)
	config.Conn, config.Data = c.net.Listen(c.addresses[i]), c.data[i]
	c.sites[i], err = c.start(ctx, config)
	c.check(err)
}

// kill loses all that was not synced, and says no goodbye.
func (c *cluster) kill(i int) {
	if c.cut.Store(host(i), true); c.data[i] != nil {
		c.check(errors.Join(c.sites[i].Close(), c.data[i].Close()))
		c.data[i] = nil
	}
}

func (c *cluster) leader(g int) int {
	c.t.Helper()
	for range 1000 {
		for i := g * size; i < (g+1)*size; i++ {
			if c.data[i] != nil && c.sites[i].Status().Leading {
				return i
			}
		}
		time.Sleep(hop)
	}
	c.t.Fatal("there is no leader")
	return 0
}

type witness struct{ last traffic.Ending }

func (*witness) Committing(string, []string) {}
func (w *witness) Ended(e traffic.Ending)    { w.last = e }

// add adds 1 to a key in every group, and returns how long that took.
func (c *cluster) add(key int) time.Duration {
	c.t.Helper()
	var plan workload.Plan
	for g := range c.groups {
		plan = append(plan, workload.Step{Participant: g, Ops: []workload.Op{{Key: key, Write: true, Add: 1}}})
	}
	start, w := time.Now(), new(witness)
	if c.initiator.Run(c.t.Context(), plan, w); w.last.Outcome != checker.Committed {
		c.t.Fatalf("key %d: %+v", key, w.last)
	}
	return time.Since(start)
}

// wantEqual waits until every replica has so many commits, which have each added 1.
func (c *cluster) wantEqual(commits int) {
	c.t.Helper()
	for i, data := range c.data {
		for n := 0; data.Applied() != uint64(commits) || c.sites[i].Status().Pending > 0; n++ {
			if time.Sleep(100 * time.Millisecond); n > 600 {
				c.t.Fatalf("replica %d has %d of %d commits; %+v", i, data.Applied(), commits, c.sites[i].Status())
			}
		}
		sum := 0
		for _, row := range data.Rows() {
			sum += int(row.Amount)
		}
		if sum != commits || !slices.Equal(data.Rows(), c.data[i/size*size].Rows()) {
			c.t.Fatalf("after %d commits, replica %d holds %v", commits, i, data.Rows())
		}
	}
}

// outliveFaults kills the leader of each group, then cuts the leaders off, and then kills all.
// A victim stays away for longer than the log is kept, so that it needs a snapshot.
func outliveFaults(c *cluster) {
	commits := 0
	work := func(n int) {
		for range n {
			c.add(commits % 4)
			commits++
		}
	}
	work(3)
	for _, away := range []func(int){c.kill, func(i int) { c.cut.Store(host(i), true) }} {
		var victims []int
		for g := range c.groups {
			victims = append(victims, c.leader(g))
			away(victims[g])
		}
		work(40)
		for _, i := range victims {
			if c.cut.Delete(host(i)); c.data[i] == nil {
				c.restart(i)
			}
		}
		work(3)
		c.wantEqual(commits)
	}

	work(3)
	for i := range c.sites {
		c.kill(i)
	}
	for i := range c.sites {
		c.restart(i)
	}
	work(3)
	c.wantEqual(commits)
}
