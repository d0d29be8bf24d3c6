package traffic

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

func TestOnlyTheWindowIsCountedButAllIsKept(t *testing.T) {
	const ms = time.Millisecond
	r := NewRecorder(2)
	end := func(id string, at time.Duration, e Ending) {
		r.Intent(checker.Txn{ID: id})
		r.Attempt(Attempt{Ending: e, ID: id, At: at})
	}
	commit := Ending{Outcome: checker.Committed}
	end("warm-up", measure.Now(), commit)
	from := r.Measure()
	r.End(from + 1000*ms)
	end("a", from+100*ms, commit)
	end("b", from+200*ms, Ending{Outcome: checker.Aborted, Reason: "lender", Cascaded: true})
	end("c", from+700*ms, commit)
	end("late", from+1001*ms, commit)
	r.Intent(checker.Txn{ID: "orphan"})

	got, history := r.Finish()
	if got.Committed != 2 || got.Aborted != 1 || got.Cascaded != 1 || got.Unknown != 1 || got.LeastCommits != 0 ||
		len(history) != 6 {
		t.Errorf("tally %+v, %d transactions", got, len(history))
	}
	if whole, tail := r.Stall(from, from+1000*ms), r.Stall(from+600*ms, from+1000*ms); whole != 600*ms || tail != 299*ms {
		t.Errorf("stalls %v and %v", whole, tail)
	}
}

type slow time.Duration

func (s slow) Run(_ context.Context, _ workload.Plan, w Witness) {
	time.Sleep(time.Duration(s))
	w.Ended(Ending{Outcome: checker.Committed})
}

type latencies chan time.Duration

func (latencies) Said([]checker.Answer) {}
func (latencies) LastStep(LastStep)     {}
func (latencies) Intent(checker.Txn)    {}
func (l latencies) Attempt(a Attempt)   { l <- a.Latency }

type starts chan time.Duration

func (starts) Said([]checker.Answer) {}
func (starts) LastStep(LastStep)     {}
func (starts) Intent(checker.Txn)    {}
func (s starts) Attempt(a Attempt)   { s <- a.At - a.Latency }

func TestOpenLoopKeepsToItsTurnsAndSkipsThosePast(t *testing.T) {
	line, err := network.NewLine(new(measure.Histogram))
	if err != nil {
		t.Fatal(err)
	}
	defer line.Close()
	const period = 20 * time.Millisecond
	seen, began := make(starts, 100_000), measure.Now()
	load := Load{
		Workload: workload.Spec{Name: "null", Participants: 2}, Count: 1, Rate: 50, Origin: began - 100*period - period/2,
	}
	clients := Start(t.Context(), load, slow(0), seen, line)
	defer clients.Drain(t.Context())
	for range 3 {
		if at := <-seen; at < began || (at-load.Origin).Round(time.Microsecond)%period != 0 {
			t.Errorf("a start was due %v after the origin", at-load.Origin)
		}
	}
}

func TestOpenLoopLatencyIncludesTheWaitForAClient(t *testing.T) {
	line, err := network.NewLine(new(measure.Histogram))
	if err != nil {
		t.Fatal(err)
	}
	defer line.Close()
	seen := make(latencies, 100_000)
	load := Load{Workload: workload.Spec{Name: "null", Participants: 2}, Count: 1, Rate: 1000}
	clients := Start(t.Context(), load, slow(5*time.Millisecond), seen, line)
	defer clients.Drain(t.Context())
	for k := range time.Duration(10) {
		if got, least := <-seen, (5+4*k)*time.Millisecond; got < least {
			t.Errorf("transaction %d: latency %v, want at least %v", k, got, least)
		}
	}
}

func TestLastStepJoinsItsIntentWheneverItArrives(t *testing.T) {
	plan := workload.Plan{
		{Participant: 0, Ops: []workload.Op{{Key: 2, Write: true}}},
		{Participant: 1, Ops: []workload.Op{{Key: 1}}},
	}
	want := []checker.Access{
		{Key: checker.Key{Store: "store1", Name: "2"}, Saw: "a", Wrote: true},
		{Key: checker.Key{Store: "store2", Name: "1"}, Saw: "b"},
	}
	for turn := range 3 {
		r := NewRecorder(1)
		c := &client{sink: r, plan: plan}
		for _, record := range slices.Insert([]func(){
			func() { c.Committing("t", []string{"a"}) },
			func() { c.Ended(Ending{Outcome: checker.Unknown}) },
		}, turn, func() { r.LastStep(LastStep{"t", plan[1], []string{"b"}}) }) {
			record()
		}
		if _, txns := r.Finish(); len(txns) != 1 || !slices.Equal(txns[0].Accesses, want) {
			t.Errorf("in turn %d: %+v", turn, txns)
		}
	}
}
