package admin

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	// maxSurveyed bounds the addresses that are asked, beside the seeds.
	maxSurveyed = 32
	// electionWait outlasts the silence of a dead leader, and the election after it.
	electionWait = transport.DeadAfter + time.Second
	forever      = time.Duration(math.MaxInt64)
)

// purpose says how long a survey waits, and which member it chooses.
type purpose int

const (
	forChange purpose = iota // only a leader will do, and the caller repeats the survey
	forReport                // waits for an election that can succeed
	forStatus                // and for every seed that may be of another cluster
)

// survey asks the seeds for their status, and then the members that they name. One
// goroutine owns it. The others send it functions to run.
type survey struct {
	purpose purpose
	began   time.Time
	targets []*target // the seeds first
	limit   int       // of targets

	// All three are zero until the first answer.
	electionEnds time.Time
	ends         time.Time     // leaves time for the request that follows
	slowest      time.Duration // of the calls that were answered, without the look-up
}

// target is one address. Before its first call ends, it has no report and no err.
// After that it has one of them, from the latest call.
type target struct {
	addr     string
	seed     bool
	calling  bool
	lookedUp time.Time // zero while the present call waits for the resolver
	report   *wire.StatusReport
	heard    time.Time // when report came
	err      error
}

func (t *target) silent() bool { return t.report == nil && t.err == nil }

// survey fails if no member answers.
func (c *Client) survey(ctx context.Context, p purpose) (*survey, error) {
	var calls sync.WaitGroup
	defer calls.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s, events := &survey{purpose: p, began: time.Now(), limit: len(c.seeds) + maxSurveyed}, make(chan func())
	for _, addr := range c.seeds {
		s.add(addr, true)
	}
	tick := time.NewTicker(transport.PingInterval)
	defer tick.Stop()
	for again := false; ctx.Err() == nil && !c.closed.Load() && !s.finished(); {
		for _, t := range s.targets {
			if !t.calling && (t.silent() || again && time.Since(t.heard) >= s.slowest) { // a slow line gets a pause
				t.calling, t.lookedUp = true, time.Time{}
				calls.Go(func() { c.ask(ctx, s, t, events) })
			}
		}
		select {
		case event := <-events:
			event()
			again = false
		case <-tick.C:
			again = s.best() != nil && !s.best().report.Leading
		case <-ctx.Done():
		}
	}
	for _, t := range s.targets {
		if t.silent() {
			t.err = c.endpoint.Silence(t.addr)
		}
	}
	switch {
	case c.closed.Load():
		return nil, errClosed
	case s.best() != nil:
		c.last.Store(new(s.choice()))
		return s, nil
	case slices.ContainsFunc(s.targets, func(t *target) bool { return !transport.Lasting(t.err) }):
		return nil, fmt.Errorf("no member answered%s", s.problems())
	}
	return nil, fmt.Errorf("%w%s", errRefused, s.problems())
}

// ask makes one call. The survey decides when to give up on it.
func (c *Client) ask(ctx context.Context, s *survey, t *target, events chan<- func()) {
	post := func(event func()) {
		if ctx.Err() == nil { // else the call was cut short, which says nothing of the member
			select {
			case events <- event:
			case <-ctx.Done():
			}
		}
	}
	var reply *wire.AdminReply
	err := c.endpoint.LookUp(ctx, t.addr)
	if err == nil {
		post(func() { t.lookedUp = time.Now() })
		request, _ := proto.Marshal(&wire.AdminRequest{Action: wire.Action_ACTION_STATUS}) // has no field that can fail
		if reply, err = c.call(ctx, t.addr, forever, request); err == nil && reply.Status == nil {
			err = errors.New(reply.Reason)
		}
	}
	post(func() {
		if t.calling, t.report, t.err = false, nil, err; err == nil {
			s.answered(t, reply.Status, remaining(ctx))
		}
	})
}

func remaining(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return time.Until(deadline)
	}
	return forever
}

func (s *survey) add(addr string, seed bool) {
	if !slices.ContainsFunc(s.targets, func(t *target) bool { return t.addr == addr }) {
		s.targets = append(s.targets, &target{addr: addr, seed: seed})
	}
}

func (s *survey) answered(t *target, report *wire.StatusReport, left time.Duration) {
	now := time.Now()
	t.report, t.heard, s.slowest = report, now, max(s.slowest, now.Sub(t.lookedUp))
	if s.ends.IsZero() {
		s.ends, s.electionEnds = now.Add(left-left/4), now.Add(min(electionWait, left/3))
	}
	if !s.reachedFromSeed(report.Cluster) {
		return
	}
	for _, m := range report.Members {
		if len(s.targets) < s.limit {
			s.add(m.Address, false)
		}
	}
}

// patience is how long a handshake may take, going by the answers so far.
func (s *survey) patience() time.Duration { return max(transport.DeadAfter, 2*s.slowest) }

// finished reports whether more waiting is unlikely to change the result.
func (s *survey) finished() bool {
	best, now := s.best(), time.Now()
	waitsFor := func(worth func(*target) bool) bool {
		return slices.ContainsFunc(s.targets, func(t *target) bool { return t.silent() && worth(t) })
	}
	hopeful := func(t *target) bool {
		return t.lookedUp.IsZero() || now.Sub(t.lookedUp) < s.patience() || s.saidToBeUp(t.addr)
	}
	switch {
	case best == nil:
		return !waitsFor(func(*target) bool { return true })
	case !now.Before(s.ends):
		return true
	case best.report.Leading:
		// The others get a brief chance, since the leader may be from before a recovery.
		grace := min(max(best.heard.Sub(s.began), transport.PingInterval), s.patience())
		return !waitsFor(func(t *target) bool {
			return now.Sub(best.heard) < grace || s.purpose == forStatus && t.seed && !lists(best.report, t.addr) && hopeful(t)
		})
	case s.purpose != forChange && hasQuorum(best.report) && now.Before(s.electionEnds):
		return false
	}
	return !waitsFor(hopeful)
}

// saidToBeUp reports whether a member that has answered can reach addr.
func (s *survey) saidToBeUp(addr string) bool {
	return slices.ContainsFunc(s.targets, func(t *target) bool {
		return slices.ContainsFunc(t.report.GetMembers(), func(m *wire.MemberReport) bool {
			return m.Address == addr && m.Reachable
		})
	})
}

func hasQuorum(r *wire.StatusReport) bool {
	lead := 0 // of the voters in reach over the others
	for _, m := range r.Members {
		if Role(m.Role) != Learner && m.Reachable {
			lead++
		} else if Role(m.Role) != Learner {
			lead--
		}
	}
	return lead > 0
}
