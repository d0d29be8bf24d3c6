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
type reach func(ctx context.Context, tx *participantlib.Tx, ops []workload.Op) (saw []string, err error)

// initiator is optcommit as a traffic.Protocol.
type initiator struct {
	client *participantlib.Client
	reach  []reach
}

func (in *initiator) Run(ctx context.Context, plan workload.Plan, w traffic.Witness) {
	var last struct {
		tx    *participantlib.Tx
		asked bool // for its commit
	}
	err := in.client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		if last.tx != nil {
			w.Ended(aborted(last.tx.Err())) // Run retries nothing else
		}
		last.tx, last.asked = tx, false
		var saw []string
		for _, step := range plan {
			found, err := in.reach[step.Participant](ctx, tx, step.Ops)
			if err != nil {
				return err
			}
			saw = append(saw, found...)
		}
		if len(saw) > 0 {
			w.Committing(tx.ID().String(), saw)
		}
		last.asked = true
		return nil
	})
	switch {
	case err == nil:
		w.Ended(traffic.Ending{Outcome: checker.Committed})
	case last.asked && !errors.Is(err, participantlib.ErrAborted):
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
