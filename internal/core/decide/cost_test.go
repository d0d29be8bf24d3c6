package decide

import (
	"io"
	"runtime"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// transact takes one transaction with two writers from its votes to "applied".
func transact(id txn.ID, apply func(*txn.Command)) {
	for _, b := range twoBranches {
		apply(
			&txn.Command{
				Op: txn.OpVote, Txn: id, Branches: twoBranches, Participant: b.Participant, Store: b.Nonce, Nonce: b.Nonce,
				Wrote: true, Lends: true,
			},
		)
	}
	for _, b := range twoBranches {
		apply(
			&txn.Command{
				Op: txn.OpApplied, Participant: b.Participant, Store: b.Nonce, Refs: []txn.Ref{{Txn: id, Nonce: b.Nonce}},
			},
		)
	}
}

var twoBranches = parseList("pq")

// retaining returns a machine that has committed n transactions at some rate.
func retaining(n, perSecond int) *Machine {
	m := New()
	for i := range n {
		now := time.Duration(i) * time.Second / time.Duration(perSecond)
		transact(txn.NewID(1, now+10*time.Second), func(c *txn.Command) { m.Apply(now, 1, c) })
	}
	return m
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// The cost varies with the rate, which sets how full each bucket's index is.
func TestRetainedOutcomeCostsAtMost100Bytes(t *testing.T) {
	const n = 40_000
	for _, perSecond := range []int{500, 900, 1800, 5000, 8000, 30_000} {
		before := liveHeap()
		m := retaining(n, perSecond)
		each := (liveHeap() - before) / n
		t.Logf("%d bytes each at %d commits a second", each, perSecond)
		if retained := m.Summary().Retained; retained != n || each > 100 {
			t.Errorf("%d outcomes are retained, at %d bytes each", retained, each)
		}
	}
}

func TestOpenTransactionsAreLimited(t *testing.T) {
	m := New()
	open := func() txn.Answer {
		id := txn.NewID(1, time.Minute)
		m.Apply(0, 1, &txn.Command{Op: txn.OpCommit, Txn: id, Branches: twoBranches})
		return m.Answer(id)
	}
	for i := range MaxOpen {
		if a := open(); a.Verdict != txn.Pending {
			t.Fatalf("transaction %d: %v", i, a)
		}
	}
	if a := open(); a.Reason != txn.Overloaded {
		t.Errorf("past the limit: %v", a)
	}
}

func benchmarkTransactions(b *testing.B, leading bool) {
	b.ReportAllocs()
	m := New()
	opt := m.Optimistic()
	for now := time.Duration(0); b.Loop(); now += 100 * time.Microsecond {
		id := txn.NewID(1, now+10*time.Second)
		transact(id, func(c *txn.Command) {
			if leading {
				opt.Apply(now, 1, c)
			}
			if len(m.Apply(now, 1, c)) > 0 {
				opt.Confirm(id)
			}
		})
	}
}

func BenchmarkTransactionAtFollower(b *testing.B) { benchmarkTransactions(b, false) }

func BenchmarkTransactionAtLeader(b *testing.B) { benchmarkTransactions(b, true) }

func BenchmarkSnapshotOf100000Outcomes(b *testing.B) {
	b.ReportAllocs()
	for m := retaining(100_000, 5000); b.Loop(); {
		if _, err := m.Snapshot().WriteTo(io.Discard); err != nil {
			b.Fatal(err)
		}
	}
}

// owing returns a machine in which p owes n commits, and q only the last.
func owing(n int) *Machine {
	m := New()
	for i := range n {
		transact(txn.NewID(1, time.Minute), func(c *txn.Command) {
			if c.Op == txn.OpVote || c.Participant == "q" && i < n-1 {
				m.Apply(0, 1, c)
			}
		})
	}
	return m
}

func TestWhatOneParticipantOwesIsFoundWithoutLookingAtAnothers(t *testing.T) {
	m := owing(5000)
	last := m.Owed("q", 0, txn.MaxRefs)
	if len(last) != 1 || m.CountOwed("p") != 5000 || len(m.Owed("p", 0, txn.MaxRefs)) != txn.MaxRefs {
		t.Fatalf("q owes %d, and p %d", len(last), m.CountOwed("p"))
	}
	for id := range m.owed.commits {
		m.owed.commits[id] = nil // whatever walks through these will panic
	}
	if len(m.Owed("q", 0, txn.MaxRefs)) != 1 || m.Owed("r", 0, txn.MaxRefs) != nil || m.Dues()["p"].Acks != 5000 {
		t.Error("the answers have changed")
	}
}

func BenchmarkOwedBesideAParticipantThatOwes100000(b *testing.B) {
	for m := owing(100_000); b.Loop(); {
		m.Owed("q", 0, txn.MaxRefs)
	}
}
