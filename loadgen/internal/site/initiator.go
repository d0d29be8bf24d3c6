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
	"github.com/optcommit/optcommit/participantlib"
)

// The back-off between attempts is that of participantlib's Run.
const (
	minBackoff = 250 * time.Microsecond
	maxBackoff = 50 * time.Millisecond
)

// Initiator is a site as a [traffic.Protocol].
type Initiator struct {
	*Site
	Hints  bool // for a protocol that takes them
	Copies bool // every participant holds all the data; for two-phase commit only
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
	if in.Copies {
		return in.attemptOnCopies(ctx, plan, started, w)
	}
	t := protocol.Txn{Initiator: in.config.Self, Serial: in.serial.Add(1)}
	for _, step := range plan {
		t.Participants |= protocol.Only(protocol.Site(step.Participant))
	}
	if in.Hints {
		return in.attemptWithHints(ctx, Request{Txn: t, Started: started}, plan, w)
	}
	var saw []string
	for i, step := range plan {
		reply, err := in.Call(ctx, step.Participant, Request{Txn: t, Started: started, Step: step})
		if err != nil || reply.Conflict {
			return in.giveUp(t, plan[:i+1], err)
		}
		saw = append(saw, reply.Saw...)
	}
	w.Committing(t.String(), saw)
	return in.ending(t, in.hear(ctx, in.ask(t, protocol.Event{Kind: protocol.Start})))
}

// attemptWithHints has a machine from the start, for the votes and wounds that come early.
func (in Initiator) attemptWithHints(
	ctx context.Context, r Request, plan workload.Plan, w traffic.Witness,
) traffic.Ending {
	t := r.Txn
	outcome := in.ask(t, protocol.Event{Kind: protocol.Open})
	var saw []string
	for i, step := range plan {
		if len(outcome) > 0 { // before the last call, that is an abort
			return in.giveUp(t, plan[:i], nil)
		}
		if r.Step, r.Hint = step, traffic.Hint(plan, i); r.Hint == participantlib.Last {
			w.Committing(t.String(), saw)
		}
		reply, err := in.Call(ctx, step.Participant, r)
		if err != nil && r.Hint == participantlib.Last {
			in.receive(t, protocol.Event{Kind: protocol.Lost})
			if state := in.hear(ctx, outcome); state != protocol.Aborted {
				return in.ending(t, state)
			}
		}
		if err != nil || reply.Conflict {
			in.receive(t, protocol.Event{Kind: protocol.Refused})
			return in.giveUp(t, plan[:i+1], err)
		}
		if saw = append(saw, reply.Saw...); reply.TookHint {
			r.Voters |= protocol.Only(protocol.Site(step.Participant))
		}
	}
	in.receive(t, protocol.Event{Kind: protocol.Close, Voters: r.Voters})
	state := in.hear(ctx, outcome)
	if state == protocol.Aborted {
		in.giveUp(t, plan, nil) // the abort may have overtaken a call
	}
	return in.ending(t, state)
}

// giveUp has the branches of some steps rolled back, after a conflict or a failed call.
func (in Initiator) giveUp(t protocol.Txn, called workload.Plan, failure error) traffic.Ending {
	for _, step := range called {
		in.peers[protocol.Site(step.Participant)].send(t, protocol.Effect{Kind: protocol.Abandon, State: protocol.Aborted})
	}
	if failure != nil {
		return traffic.Ending{Outcome: checker.Aborted, Reason: "call_failed", Error: failure.Error()}
	}
	return traffic.Ending{Outcome: checker.Aborted, Reason: "conflict"}
}

// ending describes what a machine has told.
func (in Initiator) ending(t protocol.Txn, state protocol.State) traffic.Ending {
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
