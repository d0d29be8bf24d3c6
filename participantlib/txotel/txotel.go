// Package txotel shows a client's transactions in OpenTelemetry, as spans and metrics.
//
//	config.Tracer, err = txotel.NewTracer(txotel.Options{})
//	client, err := participantlib.Connect(ctx, config)
//
// The span "optcommit.attempt" is a child of the caller's span, and the parent of the work in
// Run. "optcommit.prepare" and "optcommit.outcome" are its children. In a service that is called,
// "optcommit.prepare" is a child of the call's span. The trace crosses services as usual, by
// otelgrpc or otelhttp. docs/services.md lists the attributes and the metrics.
package txotel

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/optcommit/optcommit/participantlib"
)

const scope = "github.com/optcommit/optcommit/participantlib/txotel"

const (
	idKey          = attribute.Key("optcommit.txn")
	attemptKey     = attribute.Key("optcommit.attempt")
	participantKey = attribute.Key("optcommit.participant")
	stepKey        = attribute.Key("optcommit.step")
	outcomeKey     = attribute.Key("optcommit.outcome")
	reasonKey      = attribute.Key("optcommit.reason")
)

// Options say where spans and metrics go. The default of each is OpenTelemetry's global one.
type Options struct {
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider
}

type instruments struct {
	tracer   trace.Tracer
	attempts metric.Int64Counter
	duration metric.Float64Histogram
}

// NewTracer returns a value for [participantlib.Config.Tracer]. Several clients can share it.
func NewTracer(o Options) (participantlib.Tracer, error) {
	if o.TracerProvider == nil {
		o.TracerProvider = otel.GetTracerProvider()
	}
	if o.MeterProvider == nil {
		o.MeterProvider = otel.GetMeterProvider()
	}
	meter := o.MeterProvider.Meter(scope)
	attempts, err1 := meter.Int64Counter("optcommit.client.attempts", metric.WithUnit("{attempt}"),
		metric.WithDescription("Attempts at a transaction that this process began, by outcome and reason."))
	duration, err2 := meter.Float64Histogram("optcommit.client.duration", metric.WithUnit("s"),
		metric.WithDescription("Time taken by an attempt, a prepare or a wait for the outcome."),
		metric.WithExplicitBucketBoundaries(.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30))
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	return instruments{o.TracerProvider.Tracer(scope), attempts, duration}.start, nil
}

func (i instruments) start(ctx context.Context, s participantlib.Step) (context.Context, func(error)) {
	began, known := time.Now(), []attribute.KeyValue{idKey.String(s.ID.String())}
	switch s.Kind {
	case participantlib.StepAttempt:
		known = append(known, attemptKey.Int(s.Attempt))
	case participantlib.StepPrepare:
		known = append(known, participantKey.String(s.Participant))
	}
	ctx, span := i.tracer.Start(ctx, "optcommit."+string(s.Kind), trace.WithAttributes(known...))
	return ctx, func(err error) {
		labels, failed := result(s, err)
		span.SetAttributes(labels...)
		if failed {
			span.SetStatus(codes.Error, err.Error())
		}
		if s.Kind == participantlib.StepAttempt {
			i.attempts.Add(ctx, 1, metric.WithAttributes(labels...))
		}
		labels = append(labels, stepKey.String(string(s.Kind)))
		i.duration.Record(ctx, time.Since(began).Seconds(), metric.WithAttributes(labels...))
		span.End()
	}
}

// result describes how a step ended, in attributes that have few values.
func result(s participantlib.Step, err error) (labels []attribute.KeyValue, failed bool) {
	abort, aborted := errors.AsType[*participantlib.AbortError](err)
	switch {
	case s.Kind == participantlib.StepPrepare && err == nil:
		return append(labels, participantKey.String(s.Participant), outcomeKey.String("prepared")), false
	case s.Kind == participantlib.StepPrepare:
		return append(labels, participantKey.String(s.Participant), outcomeKey.String("refused")), true
	case err == nil:
		return append(labels, outcomeKey.String("committed")), false
	case !aborted || errors.Is(err, participantlib.ErrUnknown):
		return append(labels, outcomeKey.String("unknown")), true
	}
	// To decline is the application's own answer.
	return append(labels, outcomeKey.String("aborted"), reasonKey.String(abort.Reason.String())),
		abort.Reason != participantlib.ReasonDeclined
}
