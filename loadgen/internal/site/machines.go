package site

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

// active is a transaction that has a machine, or events that wait for one.
type active struct {
	txn protocol.Txn

	// The site's mutex guards these.
	events []queued
	busy   bool // a goroutine is working through the events
	beats  int

	// That goroutine has these to itself.
	machine   protocol.Machine
	branch    *kvstore.Branch     // an open branch that this site began
	recovered bool                // it found a prepared one instead
	outcome   chan protocol.State // to the application, if that is waiting
}

// queued is an event, and perhaps somebody who waits from then on for Tell.
type queued struct {
	protocol.Event
	listener chan protocol.State
}

// activate is called with the mutex held. A site that has logged a refusal leaves a
// branch that came later to be dropped.
func (s *Site) activate(t protocol.Txn) *active {
	a := s.active[t]
	if a == nil {
		a = &active{txn: t}
		if b := s.working[t]; b != nil && s.known[t] != protocol.Aborted {
			a.branch = b.Branch
			delete(s.working, t)
		}
		s.active[t] = a
	}
	return a
}

// post is called with the mutex held.
func (s *Site) post(a *active, e protocol.Event) { s.enqueue(a, queued{Event: e}) }

// ask gives a transaction's machine an event, and returns where its next Tell goes.
func (s *Site) ask(t protocol.Txn, e protocol.Event) <-chan protocol.State {
	told := make(chan protocol.State, 1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.enqueue(s.activate(t), queued{e, told})
	return told
}

// hear returns None if nothing is told in time.
func (s *Site) hear(ctx context.Context, told <-chan protocol.State) protocol.State {
	select {
	case state := <-told:
		return state
	case <-ctx.Done():
	case <-s.Done():
	}
	return protocol.None
}

// enqueue is called with the mutex held.
func (s *Site) enqueue(a *active, q queued) {
	a.events = append(a.events, q)
	if !a.busy && s.ctx.Err() == nil {
		a.busy = true
		s.workers.Go(func() { s.work(a) })
	}
}

func (s *Site) receive(t protocol.Txn, e protocol.Event) {
	if e.Kind == protocol.Abandon {
		s.drop(t)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.post(s.activate(t), e)
}

func (s *Site) tick(suspected protocol.Set) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.suspected = suspected
	for t, a := range s.active {
		// A busy machine gets none: the suspicion could be stale by its turn.
		if a.beats++; !a.busy && (a.beats%resendBeats == 0 || suspected&t.Sites() != 0) {
			s.post(a,
				protocol.Event{Kind: protocol.Tick, Suspected: suspected & t.Sites(), Age: time.Duration(a.beats-1) * beat})
		}
	}
}

func (s *Site) work(a *active) {
	for s.ctx.Err() == nil {
		s.mu.Lock()
		if len(a.events) == 0 {
			if a.busy = false; a.machine == nil {
				delete(s.active, a.txn)
			}
			s.mu.Unlock()
			return
		}
		e, state := a.events[0], s.known[a.txn]
		a.events = a.events[1:]
		s.mu.Unlock()

		if e.listener != nil {
			a.outcome = e.listener
		}
		if a.machine == nil {
			if a.branch != nil {
				state = protocol.Working
			} else if a.recovered && state == protocol.None {
				state = protocol.Uncertain
			}
			a.machine = s.config.Protocol(protocol.Party{Txn: a.txn, Self: s.config.Self, State: state})
		}
		if s.check(s.step(a, e.Event)) && a.machine.Done() {
			a.machine = nil
		}
	}
}

func (s *Site) step(a *active, e protocol.Event) error {
	for _, effect := range a.machine.Step(e) {
		if err := s.perform(a, effect); err != nil {
			return fmt.Errorf("transaction %v: %w", a.txn, err)
		}
	}
	return nil
}

func (s *Site) perform(a *active, e protocol.Effect) error {
	switch e.Op {
	case protocol.Send:
		s.peers[e.To].send(a.txn, e)
	case protocol.Prepare, protocol.PrepareMarked, protocol.PrepareUnlogged:
		result := protocol.Prepared
		if s.prepare(a, e.Op) != nil {
			// Only a lost lock is a no. After anything else the record may exist.
			if err := errors.Join(s.ctx.Err(), s.store.Err()); err != nil {
				return err
			}
			result = protocol.Refused
		}
		return s.step(a, protocol.Event{Kind: result})
	case protocol.Force:
		return s.force(a.txn, e.State)
	case protocol.Note:
		s.note(a.txn, e.State)
	case protocol.Apply, protocol.Undo:
		a.branch, a.recovered = nil, false
		return s.end(a.txn, e.Op == protocol.Apply)
	case protocol.Sync:
		_, err := s.store.Durable(s.ctx, []string{a.txn.String()})
		return err
	case protocol.Tell:
		if a.outcome != nil {
			a.outcome <- e.State
			a.outcome = nil
		}
	}
	return nil
}

func (s *Site) prepare(a *active, how protocol.Op) error {
	ctx := s.ctx
	switch how {
	case protocol.PrepareMarked:
		if err := a.branch.Put(ctx, markPrefix+a.txn.String(), nil); err != nil {
			return err
		}
	case protocol.PrepareUnlogged:
		// With lending off, the sync is all that Prepare waits for.
		ended, cancel := context.WithCancel(ctx)
		cancel()
		if _, err := a.branch.Prepare(ended); !errors.Is(err, context.Canceled) {
			return err
		}
		return nil
	}
	_, err := a.branch.Prepare(ctx)
	return err
}
