package site

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

// attemptOnCopies is two-phase commit where every participant holds all the data. A
// transaction that only reads goes to one copy. Any other goes to the first copy, and then
// to all the rest at once: otherwise two could win one key at different copies, and deadlock.
// Each copy prepares as soon as its work is done.
func (in Initiator) attemptOnCopies(
	ctx context.Context, plan workload.Plan, started time.Duration, w traffic.Witness,
) traffic.Ending {
	var ops []workload.Op
	for _, step := range plan {
		ops = append(ops, step.Ops...)
	}
	t := protocol.Txn{Initiator: in.config.Self, Serial: in.serial.Add(1)}
	t.Participants = protocol.Only(protocol.Site(in.config.Participants)) - 1
	if !slices.ContainsFunc(ops, func(op workload.Op) bool { return op.Write }) {
		t.Participants = protocol.Only(protocol.Site(t.Serial % uint64(in.config.Participants)))
	}
	var steps workload.Plan
	for site := range t.Participants.All() {
		steps = append(steps, workload.Step{Participant: int(site), Ops: ops})
	}

	outcome := in.ask(t, protocol.Event{Kind: protocol.Open})
	replies, errs := make([]Reply, len(steps)), make([]error, len(steps))
	var calls sync.WaitGroup
	for i, step := range steps {
		calls.Go(func() {
			r := Request{Txn: t, Started: started, Step: step, Hint: participantlib.DoneHere}
			if replies[i], errs[i] = in.Call(ctx, step.Participant, r); errs[i] != nil || replies[i].Conflict {
				in.receive(t, protocol.Event{Kind: protocol.Refused}) // which frees the calls that wait for locks
			}
		})
		if i == 0 {
			if calls.Wait(); errs[0] != nil || replies[0].Conflict {
				break
			}
		}
	}
	calls.Wait()
	err := errors.Join(errs...)
	if err != nil || len(outcome) > 0 || slices.ContainsFunc(replies, func(r Reply) bool { return r.Conflict }) {
		return in.giveUp(t, steps, err)
	}

	var voters protocol.Set
	for i, reply := range replies {
		if reply.TookHint {
			voters |= protocol.Only(protocol.Site(steps[i].Participant))
		}
	}
	w.Committing(t.String(), nil)
	in.config.OnLastStep(traffic.LastStep{ID: t.String(), Step: workload.Step{Ops: ops}, Saw: replies[0].Saw})
	in.receive(t, protocol.Event{Kind: protocol.Close, Voters: voters})
	ending := in.ending(t, in.hear(ctx, outcome))
	if ending.Outcome == checker.Aborted {
		in.giveUp(t, steps, nil) // the abort may have overtaken a call
	}
	return ending
}
