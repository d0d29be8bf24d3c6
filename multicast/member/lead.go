package member

import (
	"context"
	"runtime"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

// reign is one stretch of leading in which the log follows the order of
// opt-delivery. Anything that casts doubt on that ends it; if Raft still has the
// member as leader, a new one starts from a barrier.
type reign struct {
	id      uint16 // see package history
	version uint32 // of its entries; not below the one in force
	end     context.CancelFunc
	clock   func() time.Time
	time    time.Duration // cluster time at read; it never goes back
	read    time.Time
	started bool // the held messages have been queued

	queue  []*wire.Run // opt-delivered, and not yet proposed
	tail   int         // bytes in the last of them
	size   int         // bytes in all of them
	urgent bool        // the next entry is due now
	queued wait.Signal // the queue is no longer empty, or has become urgent
	stored wait.Signal

	revoking []*wire.Revocation // for the next entry
}

func (r *reign) now() time.Duration {
	reading := r.clock()
	r.time, r.read = r.time+max(reading.Sub(r.read), 0), reading
	return r.time
}

// maxWait bounds the wait of a message that a [Batcher] calls not urgent.
const maxWait = 25 * time.Millisecond

func (r *reign) hurry() {
	if !r.urgent {
		r.urgent = true
		r.queued.Raise()
	}
}

func (r *reign) add(sender optdelivery.Sender, seq, floor uint64, stamp time.Duration, raw []byte) {
	if r.size += len(raw); r.size >= wire.EntryBytes {
		r.hurry()
	} else if len(r.queue) == 0 {
		r.queued.Raise()
	}
	if n := len(r.queue); n > 0 && r.tail < wire.EntryBytes {
		last := r.queue[n-1]
		if last.Sender == uint64(sender) && last.Stamp == int64(stamp) && last.First+uint64(len(last.Messages)) == seq {
			last.Messages = append(last.Messages, raw)
			r.tail += len(raw) + 4
			return
		}
	}
	run := &wire.Run{Sender: uint64(sender), First: seq, Floor: floor, Stamp: int64(stamp), Messages: [][]byte{raw}}
	r.queue, r.tail = append(r.queue, run), len(raw)
}

// next packs the head of the queue. An entry with no runs only logs the time.
func (r *reign) next(committed uint64) *wire.Entry {
	entry := &wire.Entry{Version: r.version, Stamp: int64(r.now()), Committed: committed, Reign: uint32(r.id)}
	entry.Revoked, r.revoking = r.revoking, nil
	n := 0
	for size := 0; n < len(r.queue) && size < wire.EntryBytes; n++ {
		size += r.queue[n].SizeVT()
		entry.Stamp = r.queue[n].Stamp // runs left behind keep their stamps
	}
	entry.Runs, r.queue = r.queue[:n:n], append([]*wire.Run(nil), r.queue[n:]...)
	if r.size, r.urgent = 0, false; len(r.queue) > 0 {
		r.hurry()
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
	r := d.m.reign
	if r != nil {
		r.add(p.Sender, p.Seq, d.m.held.origins[p.Sender].floor, p.Stamp, p.Body.raw)
	}
	if d.m.guessing {
		d.m.app.OptDeliver(unwrap(p))
	}
	if r == nil || r.urgent {
		return
	}
	if b, ok := d.m.app.(Batcher); !ok || !d.m.guessing || !b.MayWait() {
		r.hurry()
	}
}

func (d delivery[M]) DefDeliver(p optdelivery.Message[parcel[M]]) { d.m.app.DefDeliver(unwrap(p)) }

func (d delivery[M]) TakeBack() bool {
	if r := d.m.reign; r != nil && r.started {
		d.m.endReignLocked()
	}
	d.m.guessing = d.m.app.TakeBack()
	return d.m.guessing || d.m.reign != nil
}

func (m *Member[M]) endReignLocked() {
	m.reign.end()
	m.reign = nil
	m.app.Lead(false)
	m.sessions.announce()
}

func (m *Member[M]) appended(l *raft.Log) {
	if r := m.proposing.Load(); r != nil && l.Type == raft.LogCommand {
		r.stored.Raise()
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
			wait.Sleep(m.ctx, 5*time.Millisecond) // a transfer is under way
		}
	}
}

func (m *Member[M]) lead() {
	ctx, end := context.WithCancel(m.ctx)
	r := &reign{end: end, clock: m.endpoint.Now, queued: wait.NewSignal(), stored: wait.NewSignal()}
	m.lock()
	r.id, r.time, r.read, m.reign = m.replica.history.NewReign(), m.replica.stamp, r.clock(), r
	r.version = m.replica.version.Load()
	m.upgradeLocked()
	r.hurry() // its first entry shows senders who leads
	m.app.Lead(true)
	m.replica.tracker.Restart(r.time)
	r.started = true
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
	m.proposing.Store(r)
	m.propose(ctx, r, proposed)

	m.lock()
	if m.reign == r {
		m.endReignLocked()
		m.replica.tracker.Restart(m.replica.stamp)
	}
	m.unlock()
	close(proposed)
	<-answered
}

// propose keeps one entry on its way to the local disk, and lets the next grow
// meanwhile. It does not wait for replication, so distance costs no throughput.
func (m *Member[M]) propose(ctx context.Context, r *reign, proposed chan<- raft.ApplyFuture) {
	due := time.NewTimer(idleTick)
	defer due.Stop()
	for waiting := false; ; {
		expired := false
		select {
		case <-ctx.Done():
			return
		case leading := <-m.raft.LeaderCh():
			if !leading {
				return
			}
			continue
		case <-due.C:
			expired = true
		case <-r.queued:
			runtime.Gosched() // sessions that are ready to add to the entry go first
		}
		entry, queued := m.nextEntry(r, expired)
		if entry == nil {
			if queued && !waiting {
				waiting = true
				due.Reset(maxWait)
			}
			continue
		}
		proposed <- m.raft.Apply(encodeEntry(entry), 10*m.config.ElectionTimeout)
		waiting = false
		due.Reset(idleTick)
		select {
		case <-ctx.Done():
			return
		case <-r.stored:
		}
	}
}

// nextEntry returns nil if none is due, and then whether messages are waiting.
func (m *Member[M]) nextEntry(r *reign, expired bool) (entry *wire.Entry, queued bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !expired && !r.urgent {
		return nil, len(r.queue) > 0
	}
	return r.next(m.replica.index), false
}
