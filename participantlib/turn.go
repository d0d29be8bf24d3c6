package participantlib

import (
	"context"
	"errors"
)

// awaitTurn returns once the handle may work in this process. It keeps the turn until
// it ends. A turn covers all stores, or calls that join two in different orders would
// deadlock. It covers the whole call, or another's write could come between its read
// and its own write.
func (tx *Tx) awaitTurn(ctx context.Context) error {
	for {
		turnEnded, err := tx.takeTurn()
		if turnEnded == nil {
			return err
		}
		bounded, cancel := tx.untilDeadline(ctx)
		select {
		case <-turnEnded:
		case <-bounded.Done():
			tx.giveUpWaiting(ctx, errors.Join(errNoTurn, ctx.Err()))
		}
		cancel()
	}
}

var errNoTurn = errors.New("another call of the transaction kept its turn in this process: " +
	"do concurrent calls wait for each other?")

// takeTurn returns a channel if the handle has to wait.
func (tx *Tx) takeTurn() (<-chan struct{}, error) {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if err := tx.admitWork(); err != nil {
		return nil, err
	}
	s := tx.state
	for _, w := range s.watchers {
		holder := w.tx
		if holder == nil || !holder.hasTurn || holder.phase != open || tx.path.Within(holder.path) || tx.apartFrom(holder) {
			continue
		}
		// A caller of the first version hides where a call came from. If it came from
		// the holder, waiting would never end.
		if tx.initiator == 0 && tx.sharing != required && !tx.hasTurn && !tx.waited && holder.calling() {
			tx.apart = true
			break
		}
		if s.turnEnded == nil {
			s.turnEnded = make(chan struct{})
		}
		tx.waited = true
		return s.turnEnded, nil
	}
	tx.hasTurn = true
	return nil, nil
}

// endTurn has the handles that wait for their turn look again.
func (s *state) endTurn() {
	if s.turnEnded != nil {
		close(s.turnEnded)
		s.turnEnded = nil
	}
}
