package member

import (
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"github.com/quic-go/quic-go"
	"github.com/rs/zerolog"
)

func TestRaftsFieldsLeaveTheTimestampsKeyFree(t *testing.T) {
	var out strings.Builder
	raftLogger(zerolog.New(&out)).Warn("failed to contact", "server-id", "m2", "time", time.Second)
	const want = `{"level":"warn","server-id":"m2","elapsed":"1s","component":"raft","message":"failed to contact"}` + "\n"
	if out.String() != want {
		t.Errorf("got %s", out.String())
	}
}

func TestHangingUpIsNoWarning(t *testing.T) {
	const decode, heartbeat = "failed to decode incoming command", "failed to heartbeat to"
	for _, c := range []struct {
		msg   string
		err   error
		level string
	}{
		{decode, &quic.ApplicationError{}, "debug"},
		{decode, &quic.ApplicationError{Remote: true}, "debug"},
		{decode, raft.ErrTransportShutdown, "debug"},
		{"failed to flush response", &quic.StreamError{Remote: true}, "debug"},
		{heartbeat, &quic.ApplicationError{}, "debug"},
		{heartbeat, &quic.ApplicationError{Remote: true}, "warn"},
		{decode, &quic.ApplicationError{ErrorCode: 1}, "warn"},
		{decode, &quic.IdleTimeoutError{}, "warn"},
	} {
		var out strings.Builder
		raftLogger(zerolog.New(&out)).Error(c.msg, "error", c.err)
		if !strings.HasPrefix(out.String(), `{"level":"`+c.level) {
			t.Errorf("want level %s: %s", c.level, out.String())
		}
	}
}
