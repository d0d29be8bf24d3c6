package multicast_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/optcommit/optcommit/multicast/sender"
)

// backUp copies the directories of members that it stops for that, and returns a
// function that stops them again, and starts them from the copies.
func (g *group) backUp(members ...int) (restore func()) {
	backup := g.t.TempDir()
	stopped := func(f func(dir, copied string)) {
		for _, i := range members {
			g.kill(i)
			f(g.dirOf(i), filepath.Join(backup, nameOf(i)))
		}
		for _, i := range members {
			must(g.t, g.start(g.t.Context(), i))
		}
	}
	stopped(func(dir, copied string) { must(g.t, os.CopyFS(copied, os.DirFS(dir))) })
	g.waitReady()
	return func() {
		stopped(func(dir, copied string) { must(g.t, errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(copied)))) })
	}
}

func TestSenderStopsWhenEveryDirectoryIsPutBackAndGoesOnWithTheTrueOnes(t *testing.T) {
	// After a long wait, the copy's log has passed the lost indexes and stamps.
	for _, away := range []time.Duration{0, time.Minute} {
		inGroup(t, 3, func(t *testing.T, g *group) {
			s, addr := g.dial()
			older := g.backUp(0, 1, 2)
			must(t, send(g.ctx(), s, "lost"))
			time.Sleep(5 * time.Second)
			latest := g.backUp(0, 1, 2)

			g.drop(func(from, _ string) bool { return from == addr })
			older()
			g.waitReady()
			time.Sleep(away)
			g.drop(func(string, string) bool { return false })
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			if err := send(ctx, s, "held"); err == nil || !errors.Is(s.Ready(ctx), sender.ErrRestored) {
				t.Fatalf("after %v: Send gave %v, and Ready %v", away, err, s.Ready(ctx))
			}

			latest()
			must(t, s.Wait(g.ctx(), 2))
			must(t, s.Ready(g.ctx()))
			g.agreed(2)
		})
	}
}

func TestNewSenderFindsOutThatAPositionIsLost(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		time.Sleep(2 * time.Second)
		kept := s.Position()
		older := g.backUp(0, 1, 2)
		must(t, send(g.ctx(), s, "lost"))
		time.Sleep(time.Second)
		lost := s.Position()
		must(t, s.Close())
		older()

		s, _ = g.dial()
		if holds, err := s.Holds(kept, 0); kept.Reign == 0 || !holds {
			t.Errorf("the log does not hold %v: %v", kept, err)
		}
		lost.Stamp += time.Hour // the copy may be of any age
		must(t, send(g.ctx(), s, "probe"))
		time.Sleep(200 * time.Millisecond)
		if holds, err := s.Holds(lost, 1); holds || !errors.Is(err, sender.ErrRestored) {
			t.Errorf("%v: held %v, with %v", lost, holds, err)
		}
		must(t, s.Ready(g.ctx())) // another's word stops no sender
	})
}

func TestPositionThatIsNewerThanASlowSendersStatusesIsNotLost(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		near, _ := g.dial()
		far, addr := g.dial()
		g.net.SetRoute(func(_, to string) (time.Duration, bool) {
			if to == addr {
				return 400 * time.Millisecond, false
			}
			return delay, false
		})
		for range 10 {
			must(t, send(g.ctx(), near, "entry"))
			time.Sleep(110 * time.Millisecond)
			p := near.Position()
			probe := queue(t, far, 1, 1)
			g.await("the position", func() bool {
				holds, err := far.Holds(p, probe)
				must(t, err)
				return holds
			})
		}
	})
}

func TestOneRestoredMemberStopsAndStaysStopped(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		older := g.backUp(1)
		must(t, send(g.ctx(), s, "lost"))
		time.Sleep(time.Second)
		older()
		restored := g.journals[1].member
		g.await("m2 to stop", func() bool { return restored.Err() != nil })
		wantText(t, restored.Err(), "restored from an older copy")
		must(t, send(g.ctx(), s, "after"))
		must(t, s.Err())
		g.kill(1)
		wantText(t, g.start(t.Context(), 1), "restored from an older copy")
	})
}
