package simtest

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// keys are those of each store: few, so that locks are lent all the time.
var keys = []string{"hot", "x", "y"}

// secondKey is for a second call to a store, since a history lists each key once.
const secondKey = "again"

var errNoReply = errors.New("the call got no reply")

// step reads a key, and perhaps replaces its value by the transaction's ID.
type step struct {
	at    *machine
	key   string
	write bool
	hint  participantlib.Hint
}

// pace is how long the clients pause between transactions.
type pace struct {
	mu      sync.Mutex
	pause   time.Duration // about; 0 for full speed
	changed chan struct{} // if not nil, closed at the next change
}

func (p *pace) set(pause time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.changed != nil {
		close(p.changed)
	}
	p.pause, p.changed = pause, nil
}

func (p *pace) get() (time.Duration, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.changed == nil {
		p.changed = make(chan struct{})
	}
	return p.pause, p.changed
}

// wait makes one pause, and reports false if stop has ended.
func (p *pace) wait(stop context.Context, rng *rand.Rand) bool {
	for {
		pause, changed := p.get()
		select {
		case <-stop.Done():
			return false
		case <-changed:
		case <-time.After(between(rng, pause/2, pause*3/2+60*time.Millisecond)):
			return true
		}
	}
}

// client runs transactions from one machine until stop ends.
func (w *world) client(stop context.Context, from *machine, rng *rand.Rand) {
	for w.pace.wait(stop, rng) {
		p := from.running()
		if p == nil {
			continue
		}
		var steps []step
		readOnly := rng.IntN(5) == 0
		for _, i := range rng.Perm(len(w.stores))[:min(len(w.stores), 1+rng.IntN(4))] {
			key := keys[max(0, rng.IntN(len(keys)+2)-2)]
			steps = append(steps, step{at: w.stores[i], key: key, write: !readOnly && rng.IntN(5) > 0})
		}
		if rng.IntN(8) == 0 { // a second call to one store, which finds its branch there
			steps = append(steps, step{at: steps[0].at, key: secondKey, write: !readOnly})
		}
		decline := rng.IntN(12) == 0
		if rng.IntN(3) == 0 {
			addHints(steps, !decline && rng.IntN(3) > 0)
		}
		limit := patience
		if rng.IntN(10) == 0 { // the caller gives up at about the time of the votes
			limit = time.Duration(rng.Int64N(int64(12*w.netDelay + 4*w.diskLatency)))
		}
		ctx, cancel := context.WithTimeout(p.ctx, limit)
		_, err := w.transact(ctx, p, steps, decline)
		cancel()
		if err == nil && steps[len(steps)-1].hint == participantlib.Last {
			w.count(hintedCommits, 1)
		}
		abort, ok := errors.AsType[*participantlib.AbortError](err)
		if ok && abort.Reason == participantlib.ReasonLenderAborted {
			w.count(cascades, 1)
		}
	}
}

// addHints gives each step the hint that is true of it.
func addHints(steps []step, withLast bool) {
	for i := range steps {
		if !slices.ContainsFunc(steps[i+1:], func(later step) bool { return later.at == steps[i].at }) {
			steps[i].hint = participantlib.DoneHere
		}
	}
	if withLast {
		steps[len(steps)-1].hint = participantlib.Last
	}
}

// writeAll writes the keys in every store.
func (w *world) writeAll(keys ...string) (steps []step) {
	for _, m := range w.stores {
		for _, key := range keys {
			steps = append(steps, step{at: m, key: key, write: true})
		}
	}
	return steps
}

// transact makes one attempt, and records it.
func (w *world) transact(ctx context.Context, p *process, steps []step, decline bool) (participantlib.ID, error) {
	tx, record, err := w.work(ctx, p, steps)
	if err != nil {
		return participantlib.ID{}, err
	}
	if !decline {
		return tx.ID(), w.commit(ctx, tx, record)
	}
	if err = tx.Decline(ctx); err == nil {
		// Confirmed reads must fit the serial order, like a read-only commit's.
		reads := &checker.Txn{ID: record.ID + declined, Start: record.Start, End: w.now(), Outcome: checker.Committed}
		for _, a := range record.Accesses {
			reads.Accesses = append(reads.Accesses, checker.Access{Key: a.Key, Saw: a.Saw})
		}
		w.record(reads)
	}
	record.Outcome = checker.Aborted
	w.record(record)
	return tx.ID(), err
}

const declined = "/declined"

func (w *world) work(ctx context.Context, p *process, steps []step) (*participantlib.Tx, *checker.Txn, error) {
	tx, err := p.client.Begin(ctx)
	if err != nil {
		return nil, nil, err
	}
	w.noteBegun(tx.ID())
	record := &checker.Txn{ID: tx.ID().String(), Start: w.now()}
	for _, s := range steps {
		saw, err := w.call(ctx, p, tx, s)
		key := checker.Key{Store: s.at.name, Name: s.key}
		record.Accesses = append(record.Accesses, checker.Access{Key: key, Saw: saw, Wrote: s.write})
		if err != nil {
			if tx.Rollback(); s.hint == participantlib.Last { // the callee may have asked to commit
				w.record(record)
			}
			return nil, nil, err
		}
	}
	return tx, record, nil
}

func (w *world) commit(ctx context.Context, tx *participantlib.Tx, record *checker.Txn) error {
	err := tx.Commit(ctx)
	record.End, record.Outcome = w.now(), outcome(err)
	w.record(record)
	return err
}

func outcome(err error) checker.Outcome {
	switch {
	case err == nil:
		return checker.Committed
	case errors.Is(err, participantlib.ErrAborted):
		return checker.Aborted
	}
	return checker.Unknown
}

func (w *world) noteBegun(id participantlib.ID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.begun = append(w.begun, id)
}

func (w *world) record(t *checker.Txn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.txns = append(w.txns, t)
}

// call stands for the application's own request, with a token and a receipt.
// It is not subject to the weather, so a store can take work while it is cut off.
func (w *world) call(ctx context.Context, from *process, tx *participantlib.Tx, s step) (saw string, err error) {
	to := s.at.running()
	if to == nil {
		return "", errNoReply
	}
	if to == from {
		return access(ctx, to.store, tx, s)
	}
	token, err := tx.TokenWith(s.hint)
	if err != nil {
		return "", err
	}
	time.Sleep(w.netDelay)
	guest, err := to.client.JoinWith(ctx, token, participantlib.JoinOptions{})
	if err != nil {
		return "", err
	}
	if saw, err = access(ctx, to.store, guest, s); err != nil {
		guest.Rollback()
	}
	receipt := guest.SuccessReceipt() // after a rollback it carries the failure
	if to.ctx.Err() != nil {
		return saw, errNoReply
	}
	time.Sleep(w.netDelay)
	return saw, errors.Join(err, tx.AddReceipt(receipt))
}

func access(ctx context.Context, store *kv.Store, tx *participantlib.Tx, s step) (saw string, err error) {
	b, err := store.Join(ctx, tx)
	if err != nil {
		return "", err
	}
	get := b.Get
	if s.write {
		get = b.GetForUpdate
	}
	value, err := get(ctx, s.key)
	if errors.Is(err, kv.ErrNotFound) {
		err = nil
	}
	if err == nil && s.write {
		err = b.Put(ctx, s.key, []byte(tx.ID().String()))
	}
	if err == nil && s.hint != participantlib.NoHint {
		b.Done() // it counts only in the initiator's own process
	}
	return string(value), err
}
