package participantlib

import (
	"context"
	"errors"
	"time"
)

// turnPatience bounds the wait for one holder, between handles of [Client.Join]. The first
// version had no turns, so its programs may make calls that wait for each other.
const turnPatience = time.Second

// turns has the participants that a handle has been allowed to join.
type turns map[*participant]turn

type turn uint8

const (
	noTurn turn = iota
	inTurn      // it may share a branch
	alone       // it ran out of patience, and opens a branch of its own
)

// awaitTurn returns once the handle may work at p. It keeps the turn until it ends. A
// turn covers all stores in this process, or calls that join two in different orders would
// deadlock. It covers the whole call, or another's write could come between its read
// and its own write.
func (tx *Tx) awaitTurn(ctx context.Context, p *participant) error {
	var awaited, outwaited *Tx
	var patience <-chan time.Time
	for {
		holder, turnEnded, err := tx.takeTurn(p, outwaited)
		if holder == nil {
			return err
		}
		if holder != awaited { // a queue that moves is no deadlock
			if awaited, patience = holder, nil; tx.lenientWith(holder) {
				patience = time.After(turnPatience)
			}
		}
		bounded, cancel := tx.untilDeadline(ctx)
		select {
		case <-turnEnded:
		case <-patience:
			outwaited = holder
		case <-bounded.Done():
			tx.giveUpWaiting(ctx, errors.Join(errNoTurn, ctx.Err()))
		}
		cancel()
	}
}

var errNoTurn = errors.New("another call of the transaction kept its turn in this process: " +
	"do concurrent calls wait for each other?")

// lenientWith reports whether neither handle has asked for the guarantees of [Client.JoinWith].
func (tx *Tx) lenientWith(other *Tx) bool {
	return tx.sharing == unchecked && other.sharing == unchecked
}

// takeTurn returns the holder if the handle has to wait, and a channel to wait on.
func (tx *Tx) takeTurn(p *participant, outwaited *Tx) (*Tx, <-chan struct{}, error) {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if err := tx.admitWork(); err != nil {
		return nil, nil, err
	}
	s, taken := tx.state, max(tx.turns[p], inTurn)
	for _, w := range s.watchers {
		holder := w.tx
		if holder == nil || !tx.yieldsTo(holder, p) {
			continue
		}
		// A caller of the first version hides where a call came from. If it came from
		// the holder, waiting would never end.
		if tx.initiator == 0 && tx.sharing != required && len(tx.turns) == 0 && !tx.waited && holder.calling() {
			tx.apart = true
			break
		}
		if holder == outwaited {
			taken = alone
			break
		}
		if s.turnEnded == nil {
			s.turnEnded = make(chan struct{})
		}
		tx.waited = true
		return holder, s.turnEnded, nil
	}
	if tx.turns == nil {
		tx.turns = turns{}
	}
	tx.turns[p] = taken
	return nil, nil, nil
}

// yieldsTo reports whether holder's turn keeps the handle from joining p.
func (tx *Tx) yieldsTo(holder *Tx, p *participant) bool {
	if len(holder.turns) == 0 || holder.phase != open || tx.path.Within(holder.path) || tx.apartFrom(holder) {
		return false
	}
	return !tx.lenientWith(holder) || holder.turns[p] != noTurn && tx.turns[p] == noTurn
}

// endTurn has the handles that wait for their turn look again.
func (s *state) endTurn() {
	if s.turnEnded != nil {
		close(s.turnEnded)
		s.turnEnded = nil
	}
}
