package member

import (
	"context"
	"runtime"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// term is one stretch of leading in which the log follows the order of
// opt-delivery. Anything that casts doubt on that ends it; if Raft still has the
// member as leader, a new one starts from a barrier.
type term struct {
	end     context.CancelFunc
	base    time.Duration // cluster time at began
	began   time.Time
	started bool // the held messages have been queued

	queue  []*wire.Run // opt-delivered, and not yet proposed
	tail   int         // bytes in the last of them
	queued transport.Signal
	stored transport.Signal
}

func (t *term) now() time.Duration { return t.base + time.Since(t.began) }

func (t *term) add(sender optdelivery.Sender, seq, floor uint64, stamp time.Duration, raw []byte) {
	if n := len(t.queue); n > 0 && t.tail < wire.BatchBytes {
		last := t.queue[n-1]
		if last.Sender == uint64(sender) && last.Stamp == int64(stamp) && last.First+uint64(len(last.Messages)) == seq {
			last.Messages = append(last.Messages, raw)
			t.tail += len(raw) + 4
			return
		}
	}
	t.queue = append(t.queue, &wire.Run{Sender: uint64(sender), First: seq, Floor: floor, Stamp: int64(stamp), Messages: [][]byte{raw}})
	t.tail = len(raw)
	t.queued.Raise()
}

// next packs the head of the queue. An entry with no runs only logs the time.
func (t *term) next(committed uint64) *wire.Entry {
	entry := &wire.Entry{Version: formatVersion, Stamp: int64(t.now()), Committed: committed}
	n := 0
	for size := 0; n < len(t.queue) && size < wire.BatchBytes; n++ {
		size += t.queue[n].SizeVT()
		entry.Stamp = t.queue[n].Stamp // runs left behind keep their stamps
	}
	entry.Runs, t.queue = t.queue[:n:n], append([]*wire.Run(nil), t.queue[n:]...)
	if len(t.queue) > 0 {
		t.queued.Raise()
	}
	return entry
}

// delivery stands between the tracker and the application, and has a leader
// propose whatever it opt-delivers.
type delivery[M any] struct{ m *Member[M] }

func unwrap[M any](p optdelivery.Message[parcel[M]]) optdelivery.Message[M] {
	return optdelivery.Message[M]{Sender: p.Sender, Seq: p.Seq, Stamp: p.Stamp, Body: p.Body.body}
}

func (d delivery[M]) OptDeliver(p optdelivery.Message[parcel[M]]) {
	if t := d.m.term; t != nil {
		t.add(p.Sender, p.Seq, d.m.origins[p.Sender].floor, p.Stamp, p.Body.raw)
	}
	if d.m.guessing {
		d.m.app.OptDeliver(unwrap(p))
	}
}

func (d delivery[M]) DefDeliver(p optdelivery.Message[parcel[M]]) { d.m.app.DefDeliver(unwrap(p)) }

func (d delivery[M]) TakeBack() bool {
	if t := d.m.term; t != nil && t.started {
		d.m.endTerm()
	}
	d.m.guessing = d.m.app.TakeBack()
	return d.m.guessing || d.m.term != nil
}

func (m *Member[M]) endTerm() {
	m.term.end()
	m.term = nil
	m.app.Lead(false)
}

func (m *Member[M]) appended(l *raft.Log) {
	if t := m.proposing.Load(); t != nil && l.Type == raft.LogCommand {
		t.stored.Raise()
	}
}

func (m *Member[M]) followLeadership() {
	for m.ctx.Err() == nil {
		if m.raft.State() != raft.Leader {
			select {
			case <-m.raft.LeaderCh():
			case <-m.ctx.Done():
			}
			continue
		}
		// Raft announces a leader before the state machine is current.
		if m.raft.Barrier(m.config.ElectionTimeout).Error() == nil {
			m.lead()
		} else {
			transport.Sleep(m.ctx, 5*time.Millisecond) // a transfer is under way
		}
	}
}

func (m *Member[M]) lead() {
	ctx, end := context.WithCancel(m.ctx)
	t := &term{end: end, began: time.Now(), queued: transport.NewSignal(), stored: transport.NewSignal()}
	m.lock()
	t.base, m.term = m.replica.stamp, t
	m.app.Lead(true)
	m.replica.tracker.Restart(t.base)
	t.started = true
	m.sessions.announce()
	m.unlock()

	proposed := make(chan raft.ApplyFuture, maxInFlight)
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		for f := range proposed {
			if f.Error() != nil {
				end()
			}
		}
	}()
	m.proposing.Store(t)
	m.propose(ctx, t, proposed)

	m.lock()
	if m.term == t {
		m.endTerm()
		m.replica.tracker.Restart(m.replica.stamp)
	}
	m.unlock()
	close(proposed)
	<-answered
}

// propose keeps one entry on its way to the local disk, and lets the next grow
// meanwhile. It does not wait for replication, so distance costs no throughput.
func (m *Member[M]) propose(ctx context.Context, t *term, proposed chan<- raft.ApplyFuture) {
	idle := time.NewTimer(0)
	defer idle.Stop()
	for {
		tick := false
		select {
		case <-ctx.Done():
			return
		case leading := <-m.raft.LeaderCh():
			if !leading {
				return
			}
			continue
		case <-idle.C:
			tick = true
		case <-t.queued:
			runtime.Gosched() // sessions that are ready to add to the entry go first
		}
		m.mu.Lock()
		entry := t.next(m.replica.index)
		m.mu.Unlock()
		if len(entry.Runs) == 0 && !tick {
			continue
		}
		proposed <- m.raft.Apply(encodeEntry(entry), 10*m.config.ElectionTimeout)
		idle.Reset(idleTick)
		select {
		case <-ctx.Done():
			return
		case <-t.stored:
		}
	}
}
