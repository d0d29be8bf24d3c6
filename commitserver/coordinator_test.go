package commitserver_test

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/sender"
)

// puppet is a process that sends only what the test tells it to.
type puppet struct {
	*sender.Sender
	t *testing.T

	mu       sync.Mutex
	prepares int
	others   []*wire.Notice        // those about no transaction
	answers  map[txn.ID]txn.Answer // nil if they are not kept
}

func newPuppet(t *testing.T, cluster *testcluster.Cluster, answers map[txn.ID]txn.Answer) *puppet {
	p, config := &puppet{t: t, answers: answers}, cluster.ClientConfig()
	p.Sender = must(sender.Connect(t.Context(), sender.Config{
		Members: config.Members, Identity: config.Identity, PacketConn: config.PacketConn, Receive: p.receive,
	}))
	t.Cleanup(func() { _ = p.Close() })
	time.Sleep(200 * time.Millisecond) // until it has reached every member
	return p
}

func (p *puppet) receive(payloads [][]byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, payload := range payloads {
		var w wire.Notice
		if err := w.UnmarshalVT(payload); err != nil {
			p.t.Error(err)
		} else if len(w.Txn) == 0 {
			p.others = append(p.others, &w)
		} else if n := must(txn.DecodeNotice(&w)); n.Prepare != nil {
			p.prepares++
		} else if p.answers != nil {
			p.answers[n.Txn] = n.Answer
		}
	}
}

func (p *puppet) heard(id txn.ID) (prepares int, answer txn.Answer) {
	time.Sleep(100 * time.Millisecond)
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.prepares, p.answers[id]
}

// ask sends a query, and returns the notices about no transaction that have come by the
// end of wait.
func (p *puppet) ask(q *wire.Query, wait time.Duration) []*wire.Notice {
	p.Tell(wire.Append(nil, q))
	time.Sleep(wait)
	p.mu.Lock()
	defer p.mu.Unlock()
	taken := p.others
	p.others = nil
	return taken
}

func (p *puppet) deliver(c *txn.Command) {
	if err := p.Wait(p.t.Context(), must(p.Send(p.t.Context(), c.Encode()))); err != nil {
		p.t.Fatal(err)
	}
}

// awaitVote has another process ask to commit a transaction with one branch at p,
// and returns the vote that the leader then waits for.
func (p *puppet) awaitVote(cluster *testcluster.Cluster) *txn.Command {
	id := txn.NewID(p.Group(), time.Minute)
	list := []txn.Branch{{Participant: "a", Nonce: 1, Process: txn.Process(p.ID())}}
	newPuppet(p.t, cluster, nil).deliver(&txn.Command{Op: txn.OpCommit, Txn: id, Branches: list})
	return &txn.Command{Op: txn.OpVote, Txn: id, Branches: list, Nonce: 1, Store: 1}
}

func TestLeaderRepeatsAPrepareUntilTheVoteComes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()})
		p := newPuppet(t, cluster, map[txn.ID]txn.Answer{})
		vote := p.awaitVote(cluster)
		time.Sleep(1500 * time.Millisecond) // a process that was not connected would have been given up
		p.deliver(vote)
		if prepares, a := p.heard(vote.Txn); prepares < 2 || a.Verdict != txn.Committed {
			t.Errorf("%d prepares, and then %+v", prepares, a)
		}
	})
}

func TestNewLeaderWaitsForAVoteAnew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Net: testnet.New()})
		p := newPuppet(t, cluster, map[txn.ID]txn.Answer{})
		vote := p.awaitVote(cluster)
		const mostOfTheTimeout = 1600 * time.Millisecond
		time.Sleep(mostOfTheTimeout)
		cluster.Kill(cluster.Leader())
		cluster.Leader()
		time.Sleep(mostOfTheTimeout)
		p.deliver(vote)
		if _, a := p.heard(vote.Txn); a.Verdict != txn.Committed {
			t.Errorf("a vote that the new leader got in time led to %+v", a)
		}
	})
}

// This cluster has no record of the other's commits, so its answer would be "aborted".
func TestQueryAboutAnotherClusterGetsNoAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()})
		p := newPuppet(t, cluster, map[txn.ID]txn.Answer{})
		own, foreign := txn.NewID(p.Group(), time.Second), txn.NewID(p.Group()+1, time.Second)
		time.Sleep(3 * time.Second)
		p.Tell(wire.Append(nil, &wire.Query{Txns: [][]byte{foreign[:], own[:]}}))
		for id, want := range map[txn.ID]txn.Verdict{own: txn.Aborted, foreign: txn.Pending} {
			if _, a := p.heard(id); a.Verdict != want {
				t.Errorf("%s is %v, want %v", id, a.Verdict, want)
			}
		}
	})
}

func TestLeaderKeepsNothingOfForgottenTransactions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{
			Members: 1, Net: testnet.New(),
			Configure: func(_ int, c *commitserver.Config) { c.Retention, c.SnapshotEntries = time.Millisecond, 4 },
		})
		p := newPuppet(t, cluster, nil)
		const each = 10_000
		heapAfter := func(rounds int) int {
			for range rounds {
				now, _ := p.Now()
				for range each {
					must(p.Send(t.Context(), (&txn.Command{Op: txn.OpCommit, Txn: txn.NewID(p.Group(), now+time.Second)}).Encode()))
				}
				time.Sleep(5 * time.Second)
			}
			var stats runtime.MemStats
			runtime.GC()
			runtime.GC() // empties the pools
			runtime.ReadMemStats(&stats)
			return int(stats.HeapAlloc)
		}
		before := heapAfter(1)
		grown := heapAfter(4) - before
		if stats := cluster.Servers[0].Stats(); stats.Commits != 5*each || stats.Retained != 0 {
			t.Fatalf("not all were committed and then forgotten: %+v", stats)
		}
		// The log's cache keeps each compressed command, of under 30 bytes, for a time.
		if grown/(4*each) > 60 {
			t.Errorf("the heap has grown by %d bytes for each forgotten transaction", grown/(4*each))
		}
	})
}

// The process that voted has not said that it was at work, as after a change of leader.
func TestLeaderWakesASleepingStoreThatOwesACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()})
		sleeper, voter := newPuppet(t, cluster, nil), newPuppet(t, cluster, nil)
		sleeper.deliver(&txn.Command{Op: txn.OpBind, Participant: "a", Store: 1})
		if got := sleeper.ask(&wire.Query{Participant: "a", Store: 1, Subscribe: true}, 3*time.Second); len(got) != 1 {
			t.Fatalf("with nothing owed, it was told %v", got)
		}
		vote := voter.awaitVote(cluster)
		vote.Wrote = true
		voter.deliver(vote)
		if got := sleeper.ask(new(wire.Query), 2*time.Second); len(got) == 0 {
			t.Error("it was left asleep")
		}
	})
}

// Guests roll back the work of an initiator that is reported gone.
func TestProcessThatMayBeRediallingIsNotReportedGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()})
		time.Sleep(5 * time.Second)
		guest, initiator := newPuppet(t, cluster, nil), newPuppet(t, cluster, nil)
		_ = initiator.Close()
		for _, want := range []int{0, 1} {
			time.Sleep(100 * time.Millisecond)
			got := guest.ask(&wire.Query{Processes: []uint64{uint64(initiator.ID())}}, 3*time.Second)
			if len(got) != 1 || len(got[0].Presence.GetGone()) != want {
				t.Errorf("got %v, want %d gone", got, want)
			}
		}
	})
}
