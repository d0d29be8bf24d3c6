// Package classsite is the shell of replication by conflict classes: see package classes.
//
// Each replica is a member of one multicast group, and a sender to it. Initiators multicast
// their transactions, and take the first answer. The group's log makes a commit durable,
// so no replica waits for its own data to be synced.
//
// A restarted replica goes through the log again, and skips the commits that its data
// has. The member's mutex is taken before the site's.
package classsite

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/classes"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/replica/group"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/multicast/sender"
	"github.com/optcommit/optcommit/optdelivery"
)

const tickInterval = 50 * time.Millisecond

// The names of the counts in a result.
const (
	WrongOrders = "wrong_orders"
	Reordered   = "reordered"
	Undone      = "undone_executions"
)

// Options are the design's own settings.
type Options struct {
	// Work is the time that an execution takes. It uses no processor.
	Work                 time.Duration
	Pessimistic, Reorder bool
	// After calls f, which does not block, after d.
	After func(d time.Duration, f func())
}

// Site is a running replica.
type Site struct {
	*group.Party
	options Options
	member  *member.Member[classes.Message]
	seated  chan struct{}
	nudge   wait.Signal
	ended   *group.Queue[classes.Effect] // the Start of each run that is over

	wrongOrders, undone, reordered *atomic.Int64

	mu        sync.Mutex
	machine   *classes.Machine
	sender    *sender.Sender // set before the first tick, and so before the first Multicast
	leading   bool
	tentative map[string]execution
	committed map[string]bool // all that Data has
}

type execution struct {
	replica.Effects
	began time.Time
}

// Start starts a replica.
func Start(ctx context.Context, c group.Config, o Options) (*Site, error) {
	committed := map[string]bool{}
	if err := c.Data.Journal(0, func(e replica.Effects) bool { committed[e.ID] = true; return true }); err != nil {
		return nil, err
	}
	s := &Site{
		Party: group.NewParty(ctx, c), options: o, seated: make(chan struct{}), nudge: wait.NewSignal(),
		ended: group.NewQueue[classes.Effect](), tentative: map[string]execution{}, committed: committed,
		wrongOrders: c.Meter.Counter(WrongOrders), undone: c.Meter.Counter(Undone),
		reordered: c.Meter.Counter(Reordered),
		machine: classes.New(classes.Config{
			Self: classes.Life(rand.Uint64() | 1), Seat: c.Self, Seats: c.Size,
			Pessimistic: o.Pessimistic, Reorder: o.Reorder, Patience: 1 + int((c.Silence+o.Work)/tickInterval),
		}),
	}
	err := group.Join(s.Party, func(m *member.Member[classes.Message]) member.Application[classes.Message] {
		s.member = m
		return &application{site: s}
	})
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.ended.Serve(s.Party, func(runs []classes.Effect) {
		s.step(func() {
			for _, e := range runs {
				s.machine.Executed(e.Txn.ID, e.Run)
			}
		})
	})
	s.Go(func() {
		for s.nudge.Await(s.Ctx) {
			_ = s.member.Submit(encode(classes.Message{Kind: classes.Nothing})) // it only saves time
		}
	})
	s.Go(s.run)
	return s, nil
}

func (s *Site) run() {
	connected, err := s.Connect(0, nil)
	if err != nil {
		s.Stop(err)
		return
	}
	s.step(func() { s.sender = connected })
	seated := sync.OnceFunc(func() { close(s.seated) })
	for ok := true; ok; ok = wait.Sleep(s.Ctx, tickInterval) {
		s.step(func() {
			if s.machine.Tick(); s.machine.Seated() {
				seated()
			}
		})
	}
}

// Ready waits until the replica has become a master.
func (s *Site) Ready(ctx context.Context) error { return s.Await(ctx, s.seated) }

// Status implements [replica.Site].
func (s *Site) Status() replica.Status {
	term := s.member.Status().Term
	s.mu.Lock()
	defer s.mu.Unlock()
	return replica.Status{Leading: s.leading, Term: term, Pending: s.machine.Pending()}
}

// step calls the machine, and carries out its effects.
func (s *Site) step(call func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	call()
	for effects := s.machine.Take(); effects != nil; effects = s.machine.Take() {
		for _, e := range effects {
			s.doLocked(e)
		}
	}
}

func (s *Site) doLocked(e classes.Effect) {
	switch e.Op {
	case classes.Start:
		s.tentative[e.Txn.ID] = execution{procedure(e.Txn).Execute(s.Data.Row), time.Now()}
		if s.options.Work == 0 || s.committed[e.Txn.ID] {
			s.machine.Executed(e.Txn.ID, e.Run)
		} else {
			s.options.After(s.options.Work, func() { s.ended.Add(e) })
		}
	case classes.Undo:
		delete(s.tentative, e.Txn.ID)
		s.undone.Add(1)
	case classes.Commit:
		s.commitLocked(e.Txn)
	case classes.Multicast:
		if e.Message.Kind == classes.Yield {
			s.reordered.Add(1)
		}
		_, _ = s.sender.Send(group.NoWait, encode(e.Message)) // if it is lost, the others drop this master
	case classes.WrongOrder:
		s.wrongOrders.Add(1)
	}
}

// commitLocked answers at every replica, since the master's answer may be lost.
func (s *Site) commitLocked(t classes.Txn) {
	run, executed := s.tentative[t.ID]
	if delete(s.tentative, t.ID); s.committed[t.ID] {
		return
	}
	if executed {
		s.Meter.Hold.Add(time.Since(run.began))
	} else {
		run.Effects = procedure(t).Execute(s.Data.Row)
	}
	s.committed[t.ID] = true
	s.Data.Write(nil, run.Effects)
	s.member.Reply(optdelivery.Sender(t.Caller), encodeReply(run.Effects))
}
