package participantlib

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"slices"

	"github.com/rs/zerolog"
)

// slogWriter passes zerolog's events on to a slog.Logger.
type slogWriter struct{ to *slog.Logger }

func viaSlog(to *slog.Logger) zerolog.Logger {
	w := slogWriter{to}
	return zerolog.New(w).Sample(w)
}

func slogLevel(level zerolog.Level) slog.Level {
	switch level {
	case zerolog.TraceLevel, zerolog.DebugLevel:
		return slog.LevelDebug
	case zerolog.InfoLevel, zerolog.NoLevel:
		return slog.LevelInfo
	case zerolog.WarnLevel:
		return slog.LevelWarn
	default:
		return slog.LevelError
	}
}

// Sample spares the making of an event that would be dropped.
func (w slogWriter) Sample(level zerolog.Level) bool {
	return w.to.Enabled(context.Background(), slogLevel(level))
}

func (w slogWriter) Write(event []byte) (int, error) { return w.WriteLevel(zerolog.NoLevel, event) }

func (w slogWriter) WriteLevel(level zerolog.Level, event []byte) (int, error) {
	var fields map[string]any
	decoder := json.NewDecoder(bytes.NewReader(event))
	if decoder.UseNumber(); decoder.Decode(&fields) != nil { // zerolog can be built to write CBOR
		fields = map[string]any{"event": string(event)}
	}
	message, _ := fields[zerolog.MessageFieldName].(string)
	delete(fields, zerolog.MessageFieldName)
	delete(fields, zerolog.LevelFieldName)
	var attrs []slog.Attr
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		attrs = append(attrs, slog.Any(key, fields[key]))
	}
	w.to.LogAttrs(context.Background(), slogLevel(level), message, attrs...)
	return len(event), nil
}
