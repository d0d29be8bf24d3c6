package selfsite

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfgroup"
	"github.com/optcommit/optcommit/loadgen/internal/replica/group"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// The back-off between attempts is that of participantlib's Run.
const (
	minBackoff = 250 * time.Microsecond
	maxBackoff = 50 * time.Millisecond
)

// The names of the counts in a result: commits, by how they were decided.
const (
	PathFast    = "path_fast"
	PathQueued  = "path_queued"
	PathOrdered = "path_ordered"
)

// Initiator is the [traffic.Protocol]. It keeps nothing on disk.
type Initiator struct {
	*group.Party
	outboxes []*group.Queue[*selfgroup.Message]
	paths    map[selfgroup.Path]*atomic.Int64

	mu      sync.Mutex
	stamp   time.Duration // the last; requests leave in the order of their stamps
	waiting map[string]*attempt
}

// attempt belongs to its client again once decided is closed.
type attempt struct {
	*selfgroup.Tally
	txn     *selfgroup.Txn
	decided chan struct{}
}

// Connect returns once every group can be reached.
func Connect(ctx context.Context, c group.Config) (*Initiator, error) {
	in := &Initiator{
		Party: group.NewParty(ctx, c), outboxes: newOutboxes(c), waiting: map[string]*attempt{},
		paths: map[selfgroup.Path]*atomic.Int64{
			selfgroup.Fast:    c.Meter.Counter(PathFast),
			selfgroup.Queued:  c.Meter.Counter(PathQueued),
			selfgroup.Ordered: c.Meter.Counter(PathOrdered),
		},
	}
	if err := connect(in.Party, in.outboxes, in.receive); err != nil {
		return nil, errors.Join(err, in.Close())
	}
	return in, nil
}

// Run retries conflicts, each time with a new stamp.
func (in *Initiator) Run(ctx context.Context, plan workload.Plan, w traffic.Witness) {
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		ending := in.try(ctx, plan, w)
		if w.Ended(ending); ending.Outcome != checker.Aborted || !wait.Sleep(ctx, rand.N(backoff)) {
			return
		}
	}
}

func (in *Initiator) try(ctx context.Context, plan workload.Plan, w traffic.Witness) traffic.Ending {
	ctx, cancel := context.WithTimeout(ctx, in.Timeout)
	defer cancel()
	t := &selfgroup.Txn{ID: in.NewID(), Initiator: in.Self, Plan: plan}
	w.Committing(t.ID, nil)
	a := in.begin(t)
	again := time.NewTicker(selfgroup.AskInterval)
	defer again.Stop()
	for {
		select {
		case <-again.C:
			in.request(t)
		case <-ctx.Done():
			in.abandon(t)
			return traffic.Ending{Outcome: checker.Unknown, Error: "a group has not voted"}
		case <-a.decided:
			return in.ending(a)
		}
	}
}

func (in *Initiator) begin(t *selfgroup.Txn) *attempt {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.stamp = max(in.stamp+1, time.Duration(time.Now().UnixNano()))
	t.Stamp = in.stamp
	a := &attempt{selfgroup.NewTally(t, in.Size), t, make(chan struct{})}
	in.waiting[t.ID] = a
	in.request(t)
	return a
}

func (in *Initiator) request(t *selfgroup.Txn) {
	for _, step := range t.Plan {
		in.outboxes[step.Participant].Add(&selfgroup.Message{Kind: selfgroup.Request, Txn: t, Group: step.Participant})
	}
}

func (in *Initiator) abandon(t *selfgroup.Txn) {
	in.mu.Lock()
	defer in.mu.Unlock()
	delete(in.waiting, t.ID)
}

func (in *Initiator) ending(a *attempt) traffic.Ending {
	if commit, _ := a.Outcome(); !commit {
		return traffic.Ending{Outcome: checker.Aborted, Reason: "conflict"}
	}
	in.paths[a.Path()].Add(1)
	for i, step := range a.txn.Plan {
		in.Sink.LastStep(traffic.LastStep{ID: a.txn.ID, Step: step, Saw: writers(a.Saw(i))})
	}
	return traffic.Ending{Outcome: checker.Committed}
}

func (in *Initiator) receive(payloads [][]byte) {
	for _, payload := range payloads {
		ms, err := decode(payload)
		if err != nil {
			in.Stop(err)
			return
		}
		in.hear(ms)
	}
}

func (in *Initiator) hear(ms batch) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, m := range ms {
		if a := in.waiting[m.Txn.ID]; a != nil {
			a.Hear(m)
			if _, known := a.Outcome(); known {
				delete(in.waiting, m.Txn.ID)
				close(a.decided)
			}
		}
	}
}
