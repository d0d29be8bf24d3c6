package member

import (
	"strings"
	"testing"
	"time"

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
