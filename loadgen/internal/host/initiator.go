package host

import (
	"context"
	"errors"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

// reach does a transaction's step at one participant, near or far.
type reach func(context.Context, *attempt, workload.Step, participantlib.Hint) (saw []string, err error)

// initiator is optcommit as a traffic.Protocol.
type initiator struct {
	client *participantlib.Client
	hints  bool
	reach  []reach
}

// attempt is one try of a transaction.
type attempt struct {
	tx      *participantlib.Tx
	witness traffic.Witness
	saw     []string
	asked   bool // for its commit, so that a failure is no longer an abort
}

// ask notes that the attempt is about to ask for its commit, with some ops still to run.
func (a *attempt) ask(toRun []workload.Op) {
	if !a.asked && len(a.saw)+len(toRun) > 0 {
		a.witness.Committing(a.tx.ID().String(), a.saw)
	}
	a.asked = true
}

func (in *initiator) Run(ctx context.Context, plan workload.Plan, w traffic.Witness) {
	var a attempt
	err := in.client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		if a.tx != nil {
			w.Ended(aborted(a.tx.Err())) // Run retries nothing else
		}
		a = attempt{tx: tx, witness: w}
		for i, step := range plan {
			hint := participantlib.NoHint
			if in.hints {
				hint = traffic.Hint(plan, i)
			}
			found, err := in.reach[step.Participant](ctx, &a, step, hint)
			if err != nil {
				return err
			}
			a.saw = append(a.saw, found...)
		}
		a.ask(nil)
		return nil
	})
	switch {
	case err == nil:
		w.Ended(traffic.Ending{Outcome: checker.Committed})
	case a.asked && !errors.Is(err, participantlib.ErrAborted) && !errors.Is(a.tx.Err(), participantlib.ErrAborted):
		w.Ended(traffic.Ending{Outcome: checker.Unknown, Error: err.Error()})
	default:
		w.Ended(aborted(err))
	}
}

func aborted(err error) traffic.Ending {
	e := traffic.Ending{Outcome: checker.Aborted, Reason: "call_failed"}
	abort, ok := errors.AsType[*participantlib.AbortError](err)
	if ok {
		e.Reason, e.Cascaded = abort.Reason.String(), abort.Reason == participantlib.ReasonLenderAborted
	}
	if err != nil && (!ok || abort.Reason != participantlib.ReasonConflict) {
		e.Error = err.Error()
	}
	return e
}
