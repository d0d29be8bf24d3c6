package multicast_test

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

// The kernel refuses the write: a child process has a limit on the size of files.
func TestFullDiskStopsTheMemberAndLosesNothing(t *testing.T) {
	const variable = "MULTICAST_TEST_CHILD"
	if os.Getenv(variable) == "" {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"=1")
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	for where, pause := range map[string]time.Duration{"raft.db": 0, "snapshot in": 20 * time.Millisecond} {
		t.Run(where, func(t *testing.T) {
			inGroup(t, 1, func(t *testing.T, g *group) {
				s, _ := g.dial()
				var usual syscall.Rlimit
				must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
				// Given time, the member compacts its log, and the snapshot outgrows it.
				must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: usual.Max}))
				size := wire.MaxMessage
				if pause > 0 {
					size = 4 << 10
				}
				sent := 0
				for m := g.journals[0].member; m.Err() == nil && sent < 1000; sent++ {
					ctx, cancel := context.WithTimeout(t.Context(), time.Second)
					_ = send(ctx, s, strings.Repeat("x", size)) // the sender keeps the last one
					cancel()
					time.Sleep(pause)
				}
				must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual))
				err := g.stopped(0, nil)
				wantText(t, err, syscall.EFBIG.Error())
				wantText(t, err, where)
				must(t, g.start(t.Context(), 0))
				g.agreed(sent)
			})
		})
	}
}
