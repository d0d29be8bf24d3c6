package main

import (
	stdlog "log"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestRepeatedMessagesAreThinnedOutAndCounted(t *testing.T) {
	defer stdlog.SetOutput(os.Stderr)
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log, err := (&logFlags{"info", "auto"}).logger(&out)
		if err != nil {
			t.Fatal(err)
		}
		for i := range 310 {
			log.Warn().Str("peer", "m2").Int("attempt", i).Msg("failed to heartbeat to")
			log.Error().Msg("disk full")
			if i == 100 {
				log.Warn().Str("peer", "m3").Msg("failed to heartbeat to")
			}
			time.Sleep(100 * time.Millisecond)
		}
		for text, want := range map[string]int{`"m2"`: 4, `"m3"`: 1, "disk full": 310, `"suppressed":297}`: 1} {
			if got := strings.Count(out.String(), text); got != want {
				t.Errorf("%s appears %d times, want %d", text, got, want)
			}
		}
	})
}

func TestTheStandardLogJoinsOurs(t *testing.T) {
	defer stdlog.SetOutput(os.Stderr)
	for format, want := range map[string]string{"json": `"message":"small buffer"}`, "Console": " WRN small buffer\n"} {
		var out strings.Builder
		if _, err := (&logFlags{"WARN", format}).logger(&out); err != nil {
			t.Fatal(err)
		}
		if stdlog.Print("small buffer"); !strings.Contains(out.String(), want) {
			t.Errorf("%s: got %q", format, out.String())
		}
	}
}
