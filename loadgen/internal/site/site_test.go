package site

import (
	"context"
	"fmt"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfcommit"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/threepc"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/tunable"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/twopc"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// A time in these tests reads as tens of message delays and units of syncs.
const (
	hop      = 10 * time.Millisecond
	syncTime = time.Millisecond

	initiator = 2 // after two participants
)

var addresses = []string{"127.0.0.1:7000", "127.0.0.1:7001", "127.0.0.1:7002"}

// cluster is three real sites in virtual time. Work takes no time.
type cluster struct {
	t        *testing.T
	protocol protocol.Protocol
	hints    bool
	net      *testnet.Network
	dir      string
	identity *certs.Identity
	sites    [3]*Site
	cut      atomic.Value // the address that is cut off

	held             atomic.Int64 // the longest lock hold time
	writes, messages atomic.Int64
}

func (c *cluster) Write(_ string, synced bool, write func() error) error {
	if !synced {
		c.t.Error("a write is not synced")
	}
	c.writes.Add(1)
	time.Sleep(syncTime)
	return write()
}

type counted struct {
	protocol.Machine
	messages *atomic.Int64
}

func (m counted) Step(e protocol.Event) []protocol.Effect {
	if e.Kind < protocol.Start {
		m.messages.Add(1)
	}
	return m.Machine.Step(e)
}

func inCluster(t *testing.T, name string, p protocol.Protocol, test func(*testing.T, *cluster)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			c := &cluster{t: t, net: testnet.New(), dir: t.TempDir()}
			c.protocol = func(party protocol.Party) protocol.Machine { return counted{p(party), &c.messages} }
			c.net.SetRoute(func(from, to string) (time.Duration, bool) {
				return hop, c.cut.Load() == from || c.cut.Load() == to
			})
			authority, err := certs.NewAuthority()
			c.check(err)
			c.identity, err = authority.Issue(certs.RoleMember, time.Hour, "site")
			c.check(err)
			for i := range c.sites {
				c.start(i)
				defer func() { c.check(c.sites[i].Close()) }()
			}
			for _, s := range c.sites {
				c.check(s.Ready(t.Context()))
			}
			time.Sleep(time.Second)
			c.writes.Store(0)
			test(t, c)
		})
	})
}

func (c *cluster) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) start(i int) {
	var err error
	c.sites[i], err = Start(boltfile.WithDisk(c.t.Context(), c), Config{
		Protocol: c.protocol, Self: protocol.Site(i), Addresses: addresses, Participants: initiator,
		Conn: c.net.Listen(addresses[i]), Identity: c.identity, Path: filepath.Join(c.dir, strconv.Itoa(i)),
		Silence: 400 * time.Millisecond, Timeout: 5 * time.Second,
		OnLastStep: func(traffic.LastStep) {},
		OnRelease:  func(held time.Duration) { c.held.Store(max(c.held.Load(), int64(held))) },
	})
	c.check(err)
}

func (c *cluster) kill(i int) {
	c.cut.Store(addresses[i])
	c.check(c.sites[i].Close())
}

func (c *cluster) restart(i int) {
	c.cut.Store("")
	c.start(i)
}

type witness struct{ last traffic.Ending }

func (*witness) Committing(string, []string) {}
func (w *witness) Ended(e traffic.Ending)    { w.last = e }

// transfer adds 1 to a key at each participant.
func (c *cluster) transfer(key int) checker.Outcome {
	sites, w := c.sites, new(witness)
	in := Initiator{sites[initiator], c.hints, false, func(ctx context.Context, p int, r Request) (Reply, error) {
		return sites[p].Work(ctx, r)
	}}
	ops := []workload.Op{{Key: key, Write: true, Add: 1}}
	in.Run(c.t.Context(), workload.Plan{{Participant: 0, Ops: ops}, {Participant: 1, Ops: ops}}, w)
	return w.last.Outcome
}

// want checks each participant: its number of rows, or ? if it is in doubt.
func (c *cluster) want(want string) {
	c.t.Helper()
	got := ""
	for _, s := range c.sites[:initiator] {
		if s.Err() != nil {
			got += "-"
		} else if s.Store().Prepared() > 0 {
			got += "?"
		} else {
			rows, err := store.Engine{Store: s.Store()}.Rows(c.t.Context())
			c.check(err)
			got += strconv.Itoa(len(rows))
		}
	}
	if got != want {
		c.t.Errorf("the stores are %s, want %s", got, want)
	}
}

func TestMessageDelaysAndSyncs(t *testing.T) {
	for name, row := range map[string]struct {
		protocol         protocol.Protocol
		told, freed      time.Duration // from the request to commit
		messages, writes int64
	}{
		"2pc-direct":         {twopc.New, 2*hop + 2*syncTime, 3*hop + 2*syncTime, 8, 5},
		"3pc":                {threepc.New, 4*hop + 2*syncTime, 5*hop + 2*syncTime, 10, 3},
		"3pc quorum":         {threepc.NewQuorum, 4*hop + 3*syncTime, 5*hop + 3*syncTime, 10, 5},
		"tunable none":       {tunable.New(tunable.NoLog, 0), 4 * hop, 5 * hop, 10, 4},
		"tunable optimistic": {tunable.New(tunable.Optimistic, 0), 4*hop + 3*syncTime, 5*hop + 3*syncTime, 10, 7},
		"tunable full":       {tunable.New(tunable.Full, 0), 4*hop + 3*syncTime, 5*hop + 3*syncTime, 10, 5},
		"selfcommit":         {selfcommit.New, 2*hop + syncTime, 2*hop + syncTime, 6, 2},
	} {
		inCluster(t, name, row.protocol, func(t *testing.T, c *cluster) {
			began := time.Now()
			outcome := c.transfer(1)
			told := time.Since(began)
			time.Sleep(time.Second)
			const format = "%v after %v, locks freed after %v, %d messages, %d writes"
			got := fmt.Sprintf(format, outcome, told, time.Duration(c.held.Load()), c.messages.Load(), c.writes.Load())
			if want := fmt.Sprintf(format, checker.Committed, row.told, row.freed, row.messages, row.writes); got != want {
				t.Errorf("got  %s\nwant %s", got, want)
			}
			c.want("11")
		})
	}
}

func TestTransactionsShareSyncs(t *testing.T) {
	inCluster(t, "3pc quorum", threepc.NewQuorum, func(t *testing.T, c *cluster) {
		const n = 100
		var clients sync.WaitGroup
		for key := range n {
			clients.Go(func() { c.transfer(key) })
		}
		clients.Wait()
		time.Sleep(time.Second)
		c.want(fmt.Sprintf("%d%d", n, n))
		if got := c.writes.Load(); got > n {
			t.Errorf("%d writes for %d transactions, which would take 5 each alone", got, n)
		}
	})
}

func TestFaults(t *testing.T) {
	const (
		voting     = hop + hop/2   // the votes are on their way
		decided    = 2*hop + hop/2 // the answer to them is
		precommits = 3*hop + hop/2 // and has arrived
	)
	full, optimistic := tunable.New(tunable.Full, 0), tunable.New(tunable.Optimistic, 0)
	for name, row := range map[string]struct {
		protocol      protocol.Protocol
		victim        int
		at            time.Duration
		partition     bool
		during, after string
	}{
		"2pc-direct blocks on its coordinator":     {twopc.New, initiator, voting, false, "??", "00"},
		"2pc-direct recovers a participant":        {twopc.New, 1, voting, false, "1-", "11"},
		"3pc aborts without its coordinator":       {threepc.New, initiator, voting, false, "00", "00"},
		"3pc commits without its coordinator":      {threepc.New, initiator, precommits, false, "11", "11"},
		"3pc recovers a participant":               {threepc.New, 1, voting, false, "1-", "11"},
		"3pc splits":                               {threepc.New, 1, voting, true, "10", "10"},
		"a quorum does not split":                  {threepc.NewQuorum, 1, voting, true, "1?", "11"},
		"a quorum commits without its coordinator": {threepc.NewQuorum, initiator, decided, false, "11", "11"},
		"a full log recovers a participant":        {full, 1, voting, false, "1-", "11"},
		"an optimistic log loses its writes":       {optimistic, 1, voting, false, "1-", "10"},
		"a finite timeout splits":                  {tunable.New(tunable.Full, time.Second), 1, voting, true, "10", "10"},
		"selfcommit commits without its initiator": {selfcommit.New, initiator, hop / 2, false, "11", "11"},
		"selfcommit blocks on a participant":       {selfcommit.New, 1, hop / 2, false, "?-", "00"},
		"selfcommit recovers a participant":        {selfcommit.New, 1, voting, false, "1-", "11"},
	} {
		inCluster(t, name, row.protocol, func(t *testing.T, c *cluster) {
			var client sync.WaitGroup
			defer client.Wait()
			client.Go(func() { c.transfer(1) })
			time.Sleep(row.at)
			if c.cut.Store(addresses[row.victim]); !row.partition {
				c.kill(row.victim)
			}
			time.Sleep(10 * time.Second)
			c.want(row.during)
			// A second restart shows that what the survivors know is on their disks.
			if row.victim == 1 && !row.partition {
				c.check(c.sites[0].Close())
				c.start(0)
			}
			if c.cut.Store(""); !row.partition {
				c.restart(row.victim)
			}
			time.Sleep(10 * time.Second)
			c.want(row.after)
		})
	}
}

func TestDelaysWithHints(t *testing.T) {
	for name, row := range map[string]struct {
		protocol    protocol.Protocol
		told, freed time.Duration // from the first call, which like the second takes no time
		messages    int64
	}{
		"2pc-direct": {twopc.New, hop + 2*syncTime, 2*hop + 2*syncTime, 6},
		"selfcommit": {selfcommit.New, 2 * syncTime, hop + 2*syncTime, 2},
	} {
		inCluster(t, name, row.protocol, func(t *testing.T, c *cluster) {
			c.hints = true
			began := time.Now()
			outcome := c.transfer(1)
			told := time.Since(began)
			time.Sleep(time.Second)
			const format = "%v after %v, locks freed after %v, %d messages"
			got := fmt.Sprintf(format, outcome, told, time.Duration(c.held.Load()), c.messages.Load())
			if want := fmt.Sprintf(format, checker.Committed, row.told, row.freed, row.messages); got != want {
				t.Errorf("got  %s\nwant %s", got, want)
			}
			c.want("11")
		})
	}
}

func TestADeadlockOfEarlyVotersEndsByAWound(t *testing.T) {
	for name, p := range map[string]protocol.Protocol{"2pc-direct": twopc.New, "selfcommit": selfcommit.New} {
		inCluster(t, name, p, func(t *testing.T, c *cluster) {
			in := Initiator{c.sites[initiator], true, false, func(ctx context.Context, p int, r Request) (Reply, error) {
				time.Sleep(hop)
				return c.sites[p].Work(ctx, r)
			}}
			ops, began := []workload.Op{{Key: 1, Write: true, Add: 1}}, time.Now()
			var clients sync.WaitGroup
			for first := range 2 {
				time.Sleep(syncTime) // so that one is older
				clients.Go(func() {
					w := new(witness)
					in.Run(t.Context(), workload.Plan{{Participant: first, Ops: ops}, {Participant: 1 - first, Ops: ops}}, w)
					if took := time.Since(began); w.last.Outcome != checker.Committed || took > 20*hop {
						t.Errorf("%+v after %v", w.last, took)
					}
				})
			}
			clients.Wait()
			time.Sleep(time.Second)
			c.want("11")
		})
	}
}
