package participantlib

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
)

func TestSlogGetsLevelsAndFields(t *testing.T) {
	var out strings.Builder
	log := viaSlog(slog.New(slog.NewJSONHandler(&out, &slog.HandlerOptions{
		Level: slog.LevelWarn,
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		},
	})))
	if log.Info().Enabled() {
		t.Error("an event is made for a level that is off")
	}
	warnings := sampled(log.With().Str("participant", "a\n").Logger())
	warnings.Info().Msg("dropped")
	warnings.Warn().Err(errors.New("full")).Uint64("n", 1<<63+1).Bool("b", true).Msg("failed")
	log.Error().Msg("stopped")
	want := `{"level":"WARN","msg":"failed","b":true,"error":"full","n":9223372036854775809,"participant":"a\n"}
{"level":"ERROR","msg":"stopped"}
`
	if out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}
