package replica

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// Reply is the result of [Replica.Submit] in a form that can leave a process.
type Reply struct {
	Saw     []string
	Refused bool
}

// Serve submits t for a client.
func Serve(ctx context.Context, r Replica, t Txn) (Reply, error) {
	saw, err := r.Submit(ctx, t)
	if errors.Is(err, ErrRefused) {
		return Reply{Refused: true}, nil
	}
	return Reply{Saw: saw}, err
}

// Initiator is the [traffic.Protocol] of designs in which any replica takes a whole
// transaction. The clients are spread evenly over the replicas. Each stays with its
// own until that fails it, and then moves to the next.
type Initiator struct {
	replicas int
	call     func(ctx context.Context, replica int, t Txn) (Reply, error)
	sink     traffic.Sink

	prefix  string // of IDs: random, so that a restart uses none again
	serial  atomic.Uint64
	clients atomic.Int64 // the number of the next new client
	homes   sync.Map     // of *int, by the client's witness
}

// NewInitiator returns an initiator whose first client starts at replica first.
func NewInitiator(
	replicas, first int, sink traffic.Sink, call func(ctx context.Context, replica int, t Txn) (Reply, error),
) *Initiator {
	in := &Initiator{replicas: replicas, call: call, sink: sink, prefix: rand.Text()[:8]}
	in.clients.Store(int64(first))
	return in
}

// Run makes one attempt, since no conflict can abort it.
func (in *Initiator) Run(ctx context.Context, plan workload.Plan, w traffic.Witness) {
	home := in.home(w)
	t := Txn{ID: in.prefix + strconv.FormatUint(in.serial.Add(1), 36), Plan: plan}
	w.Committing(t.ID, nil)
	switch reply, err := in.call(ctx, *home%in.replicas, t); {
	case err != nil:
		*home++
		w.Ended(traffic.Ending{Outcome: checker.Unknown, Error: err.Error()})
	case reply.Refused:
		*home++
		w.Ended(traffic.Ending{Outcome: checker.Aborted, Reason: "refused", Error: ErrRefused.Error()})
	default:
		in.sink.LastStep(Reads(0, t, reply.Saw))
		w.Ended(traffic.Ending{Outcome: checker.Committed})
	}
}

func (in *Initiator) home(w traffic.Witness) *int {
	home, ok := in.homes.Load(w)
	if !ok {
		home = new(int(in.clients.Add(1) - 1))
		in.homes.Store(w, home)
	}
	return home.(*int)
}

// Reads returns what a transaction saw in a group of replicas, which the history
// treats as one store.
func Reads(group int, t Txn, saw []string) traffic.LastStep {
	return traffic.LastStep{ID: t.ID, Step: workload.Step{Participant: group, Ops: slices.Collect(t.Ops())}, Saw: saw}
}
