package participantlib

import "context"

// StepKind is a part of a transaction. Later versions may add more.
type StepKind string

const (
	// StepAttempt lasts from Begin to the outcome, in the initiator. Each retry is another.
	StepAttempt StepKind = "attempt"
	// StepPrepare is one store's [Work.Prepare], in the process that has the branch.
	StepPrepare StepKind = "prepare"
	// StepOutcome is the initiator's wait for the outcome, in Commit or Decline.
	StepOutcome StepKind = "outcome"
)

// Step describes one step to a [Tracer].
type Step struct {
	Kind        StepKind
	ID          ID
	Attempt     int    // of a StepAttempt: 1, and one more for each retry by Run
	Participant string // of a StepPrepare
}

// Tracer is called as a step starts, and end is called once with its result. Both are called
// concurrently, and must not block. Package txotel has one for OpenTelemetry.
//
// ctx has the values of the context that was given to Run, Begin or JoinWith, but may have ended.
// within must be derived from it. That of an attempt is the ctx of the attempt's other steps, and
// of Run's function.
type Tracer func(ctx context.Context, s Step) (within context.Context, end func(err error))

// tracing is a handle's place in a trace. It is set before the handle is handed out, and only if
// the client has a Tracer.
type tracing struct {
	ctx context.Context
	end func(error) // of the attempt; nil for a guest
}

// traceAttempt returns the context for the attempt's work.
func (tx *Tx) traceAttempt(ctx context.Context, attempt int) context.Context {
	tracer := tx.client.config.Tracer
	if tracer == nil {
		return ctx
	}
	within, end := tracer(ctx, Step{Kind: StepAttempt, ID: tx.ID(), Attempt: attempt})
	tx.tracing = &tracing{within, end}
	return within
}

// trace starts a step within the attempt or the call, and returns what ends it.
func (tx *Tx) trace(kind StepKind, participant string) func(error) {
	if tx.tracing == nil {
		return func(error) {}
	}
	_, end := tx.client.config.Tracer(tx.tracing.ctx, Step{Kind: kind, ID: tx.ID(), Participant: participant})
	return end
}
