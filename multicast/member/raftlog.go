package member

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"github.com/quic-go/quic-go"
	"github.com/rs/zerolog"
)

// raftLogger passes Raft's output to zerolog, with its fields.
func raftLogger(log zerolog.Logger) hclog.Logger {
	l := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	l.RegisterSink(&raftSink{log})
	return l
}

// hungUp reports whether Raft complains of a connection that this member has
// closed, or of a caller that has left. Every clean shutdown causes both.
func hungUp(msg string, args []any) bool {
	return slices.ContainsFunc(args, func(arg any) bool {
		err, _ := arg.(error)
		if closed, ok := errors.AsType[*quic.ApplicationError](err); ok {
			return closed.ErrorCode == 0 && (!closed.Remote || msg == "failed to decode incoming command")
		}
		cancelled, ok := errors.AsType[*quic.StreamError](err)
		return ok && cancelled.ErrorCode == 0 || errors.Is(err, raft.ErrTransportShutdown)
	})
}

type raftSink struct{ log zerolog.Logger }

func (s *raftSink) Accept(_ string, level hclog.Level, msg string, args ...any) {
	event := s.log.Debug
	switch {
	case hungUp(msg, args):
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
