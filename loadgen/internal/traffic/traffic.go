// Package traffic runs the clients of a workload over any commit [Protocol], and
// records what they see.
package traffic

import (
	"context"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

// Protocol is an initiator: all that clients need of a commit protocol.
type Protocol interface {
	// Run runs plan as one transaction, again if a retry makes sense, and tells
	// w of each attempt. It is called concurrently.
	Run(ctx context.Context, plan workload.Plan, w Witness)
}

// Witness is told how the attempts of one transaction go, one after the other.
type Witness interface {
	// Committing must return before an attempt that touched any key asks for
	// its commit. saw has, for each op of the plan, the writer that it found.
	// Before a call with the hint Last, which asks for the commit, saw ends short of
	// that call's step. The callee gives the rest to [Sink.LastStep].
	Committing(id string, saw []string)
	// Ended is called once for every attempt, before the next one does any work.
	Ended(Ending)
}

// Hint returns the strongest hint for a step. It is true, since a plan names no participant twice.
func Hint(plan workload.Plan, step int) participantlib.Hint {
	if step < len(plan)-1 {
		return participantlib.DoneHere
	}
	return participantlib.Last
}

// Ending is how an attempt ended.
type Ending struct {
	Outcome  checker.Outcome
	Reason   string // of an abort: one of a few fixed words
	Cascaded bool   // it aborted because a lender did
	Error    string // for a failure that contention does not explain
}

// Attempt is the record of an [Ending].
type Attempt struct {
	Ending
	Client  int
	ID      string        // empty unless there was an intent
	At      time.Duration // by measure.Now
	Latency time.Duration // since the intended start of the first attempt
}

// LastStep is what the callee of a call with the hint Last has seen. Only it can
// record that, since the transaction may commit though the reply is lost.
type LastStep struct {
	ID   string
	Step workload.Step
	Saw  []string
}

// Sink takes the records of clients and members. What it has taken must outlive them.
type Sink interface {
	Intent(checker.Txn)
	// LastStep completes an intent. It must return before the callee prepares.
	LastStep(LastStep)
	Attempt(Attempt)
	Said([]checker.Answer)
}

// Load is a share of a run's clients.
type Load struct {
	Workload     workload.Spec
	First, Count int     // client numbers
	Rate         float64 // transactions a second from these clients; 0 is a closed loop
	// Origin is the time of the first turn at that rate, by measure.Now. Turns
	// before Start are left out, so a restarted initiator falls back into step.
	Origin time.Duration
	Seed   uint64
}

// failureRest keeps a client from spinning while a participant is down.
const failureRest = 20 * time.Millisecond

// Clients are running clients.
type Clients struct {
	stop    context.CancelFunc
	abandon context.CancelFunc
	running sync.WaitGroup
}

// Start starts the clients of l.
func Start(ctx context.Context, l Load, p Protocol, sink Sink, line *network.Line) *Clients {
	cs := new(Clients)
	ctx, cs.abandon = context.WithCancel(ctx)
	var starting context.Context
	starting, cs.stop = context.WithCancel(ctx)

	w := workload.New(l.Workload)
	var arrivals atomic.Int64
	arrivals.Store(int64(math.Ceil(max(0, measure.Now()-l.Origin).Seconds() * l.Rate)))
	for number := l.First; number < l.First+l.Count; number++ {
		cs.running.Go(func() {
			// With a context of its own, a client shares no lock with the others.
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			rng := rand.New(rand.NewPCG(l.Seed, uint64(number)))
			c := &client{number: number, sink: sink}
			for starting.Err() == nil {
				c.plan = w.Next(number, rng)
				c.start = measure.Now()
				c.intended = c.start
				if l.Rate > 0 {
					c.intended = l.Origin + time.Duration(float64(arrivals.Add(1)-1)/l.Rate*float64(time.Second))
					if line.Sleep(starting, c.intended-c.start) != nil {
						return
					}
					c.start = measure.Now()
				}
				p.Run(ctx, c.plan, c)
				if c.failed {
					_ = line.Sleep(starting, failureRest) // the loop sees why it ended early
				}
			}
		})
	}
	return cs
}

// Drain lets the clients finish what they have begun, and starts nothing more.
// When ctx ends it cancels what is left.
func (cs *Clients) Drain(ctx context.Context) {
	defer cs.abandon()
	defer context.AfterFunc(ctx, cs.abandon)()
	cs.stop()
	cs.running.Wait()
}

type client struct {
	number int
	sink   Sink

	plan     workload.Plan
	intended time.Duration // of the first attempt
	start    time.Duration // of this attempt
	id       string
	failed   bool
}

func (c *client) Committing(id string, saw []string) {
	t := checker.Txn{ID: id, Start: c.start, Accesses: make([]checker.Access, 0, len(saw))}
	for _, step := range c.plan {
		if len(saw) > 0 {
			t.Accesses, saw = appendAccesses(t.Accesses, step, saw), saw[len(step.Ops):]
		}
	}
	c.id = id
	c.sink.Intent(t)
}

func appendAccesses(to []checker.Access, step workload.Step, saw []string) []checker.Access {
	for i, op := range step.Ops {
		to = op.Accesses(to, step.Participant, saw[i])
	}
	return to
}

func (c *client) Ended(e Ending) {
	now := measure.Now()
	c.sink.Attempt(Attempt{Ending: e, Client: c.number, ID: c.id, At: now, Latency: now - c.intended})
	c.start, c.id, c.failed = now, "", e.Outcome != checker.Committed
}
