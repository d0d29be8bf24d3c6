package classsite

import (
	"context"
	"errors"
	"sync"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/classes"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/replica/group"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/multicast/sender"
)

// Initiator is the [traffic.Protocol].
type Initiator struct {
	*group.Party
	sender  *sender.Sender
	waiting sync.Map // by ID, a channel with room for what the transaction saw
}

// Connect returns once the group can be reached.
func Connect(ctx context.Context, c group.Config) (_ *Initiator, err error) {
	in := &Initiator{Party: group.NewParty(ctx, c)}
	if in.sender, err = in.Connect(0, in.receive); err != nil {
		return nil, errors.Join(err, in.Close())
	}
	return in, nil
}

// Run makes one attempt, since no conflict can abort it.
func (in *Initiator) Run(ctx context.Context, plan workload.Plan, w traffic.Witness) {
	ctx, cancel := context.WithTimeout(ctx, in.Timeout)
	defer cancel()
	t, answer := classes.Txn{ID: in.NewID(), Plan: plan}, make(chan []string, 1)
	in.waiting.Store(t.ID, answer)
	defer in.waiting.Delete(t.ID)
	w.Committing(t.ID, nil)
	if _, err := in.sender.Send(ctx, encode(classes.Message{Kind: classes.Propose, Txn: t})); err != nil {
		w.Ended(traffic.Ending{Outcome: checker.Aborted, Reason: "refused", Error: err.Error()})
		return
	}
	select {
	case saw := <-answer:
		in.Sink.LastStep(replica.Reads(0, procedure(t), saw))
		w.Ended(traffic.Ending{Outcome: checker.Committed})
	case <-ctx.Done():
		w.Ended(traffic.Ending{Outcome: checker.Unknown, Error: "no replica has answered"})
	}
}

func (in *Initiator) receive(payloads [][]byte) {
	for _, payload := range payloads {
		if id, saw, err := decodeReply(payload); err != nil {
			in.Stop(err)
		} else if answer, ok := in.waiting.LoadAndDelete(id); ok {
			answer.(chan []string) <- saw
		}
	}
}
