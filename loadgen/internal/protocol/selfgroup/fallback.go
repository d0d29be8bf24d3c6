package selfgroup

import (
	"maps"
	"slices"
	"time"
)

// TickInterval is how often a replica wants a tick.
const TickInterval = 20 * time.Millisecond

const (
	// patience is how many ticks a group waits for its last ballots: one whole interval.
	patience = 2
	// askTicks is how often a party asks again.
	askTicks = 10
	// AskInterval is the same for an initiator, which repeats its request.
	AskInterval = askTicks * TickInterval
)

// fallback is a transaction's way through the log of the replica's own group.
type fallback struct {
	falling bool // ballots that are heard go to the log
	late    int  // ticks with a majority's ballots and no vote

	// These depend only on the log.
	logged ballots
	closed *Message // the Close that counted
}

// decided returns the log's vote, or nil.
func (f *fallback) decided(replicas int) *Message {
	if f.closed != nil {
		return &Message{Kind: Vote, Txn: f.closed.Txn, Group: f.closed.Group}
	}
	return f.logged.vote(majority(replicas), replicas)
}

// weigh follows a ballot of the replica's own group.
func (r *Replica) weigh(e *entry, m *Message) {
	heard := e.heard[e.own]
	if len(heard) == r.replicas {
		r.wary = false
	}
	switch _, agreeing := heard.best(); {
	case e.votes[e.own] != nil:
	case e.falling && !e.logged.has(m.Replica):
		r.out.Log = append(r.out.Log, m)
	case agreeing < len(heard) || r.wary && len(heard) >= majority(r.replicas):
		r.fall(e)
	}
}

func (r *Replica) fall(e *entry) {
	if !e.falling {
		e.falling = true
		r.out.Log = append(r.out.Log, e.heard[e.own]...)
	}
}

// Deliver takes the next message of the group's log.
func (r *Replica) Deliver(m *Message) {
	e := r.enter(m)
	switch {
	case e == nil:
		return
	case m.Kind == Outcome:
		e.votes[e.own] = m
	case e.decided(r.replicas) != nil:
	case m.Kind == Ballot:
		e.logged.add(m)
	case m.Kind == Close && len(e.logged) >= majority(r.replicas):
		e.closed = m
	}
	if vote := e.decided(r.replicas); vote != nil && e.votes[e.own] == nil {
		e.Hear(vote)
		r.out.Send = append(r.out.Send, toAll(vote)...)
	} else if r.wary {
		r.close(e)
	}
	r.settle(e)
}

// close gives up on the ballots that could break a tie.
func (r *Replica) close(e *entry) {
	if e.votes[e.own] == nil && len(e.logged) >= majority(r.replicas) {
		r.out.Log = append(r.out.Log, &Message{Kind: Close, Txn: e.txn, Group: r.group})
	}
}

// Tick lets time pass.
func (r *Replica) Tick() {
	for _, e := range r.entries() {
		if e.votes[e.own] == nil && max(len(e.heard[e.own]), len(e.logged)) >= majority(r.replicas) {
			if e.late++; e.late%patience == 0 {
				r.wary = r.wary || len(e.heard[e.own]) < r.replicas
				r.fall(e)
				r.close(e)
			}
		}
		if e.ballot == nil && e.votes[e.own] == nil {
			continue // it waits for an earlier one, which does the asking
		}
		if e.idle++; e.idle%askTicks == 0 {
			r.out.Send = append(r.out.Send, toAll(&Message{Kind: Ask, Txn: e.txn, Group: r.group})[1:]...)
		}
	}
}

// Snapshot returns messages that can stand for the log so far.
func (r *Replica) Snapshot() []*Message {
	log := slices.Collect(maps.Values(r.finished))
	for _, e := range r.entries() {
		if log = append(log, e.logged...); e.closed != nil {
			log = append(log, e.closed)
		}
	}
	return log
}

// Restore takes a snapshot in place of the log that it stands for.
func (r *Replica) Restore(snapshot []*Message) {
	for _, e := range r.active {
		e.logged, e.closed = nil, nil
	}
	for _, m := range snapshot {
		r.Deliver(m)
	}
}
