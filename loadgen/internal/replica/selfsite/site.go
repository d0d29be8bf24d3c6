// Package selfsite is the shell of replicated selfcommit: see package selfgroup.
//
// Each replica is a member of its group's multicast, and a sender to every group.
// Requests, ballots and votes are direct messages. Only the leader writes to the log.
// The member's mutex is taken before the site's.
package selfsite

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfgroup"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/replica/group"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

const recordPrefix = "selfcommit.1/"

// Site is a running replica.
type Site struct {
	*group.Party
	timed     bool // its lock hold times count
	member    *member.Member[batch]
	connected chan struct{}
	outboxes  []*group.Queue[*selfgroup.Message] // by group
	forced    *group.Queue[selfgroup.Envelope]
	log       *group.Queue[*selfgroup.Message]
	callers   sync.Map // of optdelivery.Sender, by initiator

	mu      sync.Mutex
	machine *selfgroup.Replica
	leading bool
	locked  map[string]time.Time // since when, for each yes that has no outcome
}

// Start recovers a replica, and starts it. timed says whether its lock hold times count.
func Start(ctx context.Context, c group.Config, timed bool) (*Site, error) {
	records, err := c.Data.Records(recordPrefix)
	var stored batch
	for _, r := range records {
		ms, bad := decode(r.Value)
		stored, err = append(stored, ms...), errors.Join(err, bad)
	}
	if err != nil {
		return nil, err
	}
	s := &Site{
		Party: group.NewParty(ctx, c), timed: timed, connected: make(chan struct{}), outboxes: newOutboxes(c),
		forced: group.NewQueue[selfgroup.Envelope](), log: group.NewQueue[*selfgroup.Message](),
		machine: selfgroup.NewReplica(c.Self/c.Size, c.Self%c.Size, c.Size, stored), locked: map[string]time.Time{},
	}
	err = group.Join(s.Party, func(m *member.Member[batch]) member.Application[batch] {
		s.member = m
		return &application{site: s}
	})
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.forced.Serve(s.Party, func(envelopes []selfgroup.Envelope) {
		if s.Data.Sync(s.Ctx) == nil { // the host watches the data
			s.send(envelopes)
		}
	})
	s.log.Serve(s.Party, func(ms batch) {
		pack(ms, func(payload []byte) { _ = s.member.Submit(payload) }) // what is lost is asked for again
	})
	s.Go(s.run)
	return s, nil
}

func newOutboxes(c group.Config) (outboxes []*group.Queue[*selfgroup.Message]) {
	for range c.Replicas / c.Size {
		outboxes = append(outboxes, group.NewQueue[*selfgroup.Message]())
	}
	return outboxes
}

// connect has each outbox emptied towards its group.
func connect(p *group.Party, outboxes []*group.Queue[*selfgroup.Message], receive func([][]byte)) error {
	for g, outbox := range outboxes {
		sender, err := p.Connect(g, receive)
		if err != nil {
			return err
		}
		outbox.Serve(p, func(ms batch) {
			_ = sender.Ready(group.NoWait) // ends its rest, so that it soon finds a replica that has restarted
			pack(ms, sender.Tell)
		})
	}
	return nil
}

func (s *Site) run() {
	if err := connect(s.Party, s.outboxes, nil); err != nil {
		s.Stop(err)
		return
	}
	close(s.connected)
	for wait.Sleep(s.Ctx, selfgroup.TickInterval) {
		s.step(s.machine.Tick)
	}
}

// Ready waits until the replica has caught up with its group, and can reach all others.
func (s *Site) Ready(ctx context.Context) error {
	if err := s.Await(ctx, s.connected); err != nil {
		return err
	}
	return s.member.Ready(ctx)
}

// Status implements [replica.Site].
func (s *Site) Status() replica.Status {
	term := s.member.Status().Term
	s.mu.Lock()
	defer s.mu.Unlock()
	return replica.Status{Leading: s.leading, Term: term, Pending: s.machine.Unfinished()}
}

// step calls the machine, and carries out its output.
func (s *Site) step(call func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	call()
	out := s.machine.Take()
	if out.Store != nil {
		s.storeLocked(out.Store)
	}
	s.forced.Add(out.Forced...)
	s.send(out.Send)
	if s.leading {
		s.log.Add(out.Log...)
	}
}

func (s *Site) storeLocked(ms batch) {
	var records []replica.Record
	var commits []replica.Effects
	for _, m := range ms {
		id := m.Txn.ID
		records = append(records, replica.Record{Key: recordPrefix + id, Value: encode(m)})
		if since, ok := s.locked[id]; ok {
			s.Meter.Hold.Add(time.Since(since))
			delete(s.locked, id)
		}
		if m.Yes && m.Kind == selfgroup.Outcome {
			commits = append(commits, s.effectsLocked(m))
		} else if m.Yes && s.timed {
			s.locked[id] = time.Now()
		}
	}
	s.Data.Write(records, commits...)
}

// effectsLocked takes the rows from the machine, which may have applied a later commit first.
func (s *Site) effectsLocked(outcome *selfgroup.Message) replica.Effects {
	step, _ := stepOf(outcome.Txn, outcome.Group)
	e := replica.Effects{Txn: replica.Txn{ID: outcome.Txn.ID, Plan: workload.Plan{step}}, Saw: writers(outcome.Saw)}
	for _, op := range step.Ops {
		if row := s.machine.Row(op.Key); row.Writer == e.ID {
			e.Writes = append(e.Writes, store.Row{Key: op.Key, Amount: row.Amount, Writer: row.Writer})
		}
	}
	return e
}

func (s *Site) send(envelopes []selfgroup.Envelope) {
	replies := map[int]batch{}
	for _, e := range envelopes {
		if e.To == selfgroup.ToInitiator {
			replies[e.Txn.Initiator] = append(replies[e.Txn.Initiator], e.Message)
		} else {
			s.outboxes[e.To].Add(e.Message)
		}
	}
	for initiator, ms := range replies {
		if caller, ok := s.callers.Load(initiator); ok { // or else its request will get an answer
			pack(ms, func(payload []byte) { s.member.Reply(caller.(optdelivery.Sender), payload) })
		}
	}
}
