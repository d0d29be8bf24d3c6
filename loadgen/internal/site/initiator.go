package site

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// The back-off between attempts is that of participantlib's Run.
const (
	minBackoff = 250 * time.Microsecond
	maxBackoff = 50 * time.Millisecond
)

// Initiator is a site as a [traffic.Protocol].
type Initiator struct {
	*Site
	// Call takes a request to a participant's Work.
	Call func(ctx context.Context, participant int, r Request) (Reply, error)
}

// Run retries conflicts, and keeps the age of the first attempt.
func (in Initiator) Run(ctx context.Context, plan workload.Plan, w traffic.Witness) {
	started := time.Duration(time.Now().UnixNano())
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		ending := in.attempt(ctx, plan, started, w)
		w.Ended(ending)
		if ending.Outcome != checker.Aborted || ending.Error != "" || !wait.Sleep(ctx, rand.N(backoff)) {
			return
		}
	}
}

func (in Initiator) attempt(
	ctx context.Context, plan workload.Plan, started time.Duration, w traffic.Witness,
) traffic.Ending {
	ctx, cancel := context.WithTimeout(ctx, in.config.Timeout)
	defer cancel()
	t := protocol.Txn{Initiator: in.config.Self, Serial: in.serial.Add(1)}
	for _, step := range plan {
		t.Participants |= protocol.Only(protocol.Site(step.Participant))
	}
	var saw []string
	for i, step := range plan {
		reply, err := in.Call(ctx, step.Participant, Request{t, started, step.Ops})
		if saw = append(saw, reply.Saw...); err == nil && !reply.Conflict {
			continue
		}
		for _, step := range plan[:i+1] {
			in.peers[protocol.Site(step.Participant)].send(t, protocol.Abandon, protocol.Aborted)
		}
		if err != nil {
			return traffic.Ending{Outcome: checker.Aborted, Reason: "call_failed", Error: err.Error()}
		}
		return traffic.Ending{Outcome: checker.Aborted, Reason: "conflict"}
	}
	w.Committing(t.String(), saw)
	return in.commit(ctx, t)
}

func (in Initiator) commit(ctx context.Context, t protocol.Txn) traffic.Ending {
	outcome := make(chan protocol.State, 1)
	in.mu.Lock()
	a := in.activate(t)
	a.outcome = outcome
	in.post(a, protocol.Event{Kind: protocol.Start})
	in.mu.Unlock()

	var state protocol.State
	select {
	case state = <-outcome:
	case <-ctx.Done():
	case <-in.Done():
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case state == protocol.Committed:
		return traffic.Ending{Outcome: checker.Committed}
	case state != protocol.Aborted:
		return traffic.Ending{Outcome: checker.Unknown, Error: "the protocol gave no outcome"}
	case in.suspected&t.Participants != 0:
		return traffic.Ending{Outcome: checker.Aborted, Reason: "vote_missing", Error: "a participant is silent"}
	}
	return traffic.Ending{Outcome: checker.Aborted, Reason: "refused"}
}
