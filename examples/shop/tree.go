package main

import (
	"fmt"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// tree draws the spans of a trace that are connected to its root, one on each line. Children
// are in the order of the alphabet, since some of them run at the same time.
func tree(spans []sdktrace.ReadOnlySpan, id trace.TraceID) string {
	var below func(parent trace.SpanID, indent string) string
	below = func(parent trace.SpanID, indent string) string {
		var children []string
		for _, span := range spans {
			if span.SpanContext().TraceID() == id && span.Parent().SpanID() == parent {
				children = append(children, line(span, indent)+below(span.SpanContext().SpanID(), indent+"  "))
			}
		}
		slices.Sort(children)
		return strings.Join(children, "")
	}
	return below(trace.SpanID{}, "")
}

func line(span sdktrace.ReadOnlySpan, indent string) string {
	service, _ := span.Resource().Set().Value("service.name")
	text := fmt.Sprintf("%s%s: %s", indent, service.AsString(), span.Name())
	attributes := attribute.NewSet(span.Attributes()...)
	for _, key := range []attribute.Key{"optcommit.outcome", "optcommit.reason"} {
		if value, ok := attributes.Value(key); ok {
			text += ", " + value.AsString()
		}
	}
	return text + "\n"
}
