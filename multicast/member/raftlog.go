package member

import (
	"fmt"
	"io"

	"github.com/hashicorp/go-hclog"
	"github.com/rs/zerolog"
)

// raftLogger passes Raft's output to zerolog, with its fields.
func raftLogger(log zerolog.Logger) hclog.Logger {
	l := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	l.RegisterSink(&raftSink{log})
	return l
}

type raftSink struct{ log zerolog.Logger }

func (s *raftSink) Accept(_ string, level hclog.Level, msg string, args ...any) {
	event := s.log.Debug
	switch {
	case level >= hclog.Warn: // Raft calls an unreachable peer an error; the member's real errors stop it
		event = s.log.Warn
	case level == hclog.Info:
		event = s.log.Info
	}
	e := event()
	if !e.Enabled() {
		return
	}
	for i := 0; i+1 < len(args); i += 2 {
		value := fmt.Sprint(args[i+1])
		if f, ok := args[i+1].(hclog.Format); ok && len(f) > 0 {
			value = fmt.Sprintf(fmt.Sprint(f[0]), f[1:]...)
		}
		key := fmt.Sprint(args[i])
		if key == zerolog.TimestampFieldName { // Raft's "time" is a duration
			key = "elapsed"
		}
		e = e.Str(key, value)
	}
	e.Str("component", "raft").Msg(msg)
}
