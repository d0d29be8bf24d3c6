package member

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/history"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/optdelivery"
)

const maxSnapshotHead = 256 << 20

// parcel is a message with its bytes, which may have to be proposed or forwarded.
type parcel[M any] struct {
	raw    []byte
	body   M
	offset int // the bytes that its sender's earlier messages took
}

// replica turns log entries into def-deliveries. It does no I/O of its own.
type replica[M any] struct {
	app     Application[M]
	tracker *optdelivery.Tracker[parcel[M]]

	index     uint64        // of the last entry applied
	stamp     time.Duration // and its stamp
	stampedAt time.Time     // when it was applied, by clock
	clock     func() time.Time
	version   atomic.Uint32 // in force: the highest of any entry applied; read without the mutex

	history        history.History // up to the last entry applied
	historyVersion uint64          // grows, from 1, at each change but that of the last stamp

	revoked     revocations
	revokedMore wait.Signal

	unsnapped struct{ entries, bytes uint64 }
	batch     []optdelivery.Message[parcel[M]]
}

func newReplica[M any](app Application[M], h optdelivery.Handler[parcel[M]]) *replica[M] {
	r := &replica[M]{app: app, tracker: optdelivery.New(h), clock: time.Now, stampedAt: time.Now(), historyVersion: 1}
	r.version.Store(1)
	r.revokedMore = wait.NewSignal()
	return r
}

func (r *replica[M]) apply(l *raft.Log, entry *wire.Entry) error {
	before, size := r.stamp, 0
	r.version.Store(max(r.version.Load(), entry.Version))
	r.revoke(entry.Revoked)
	for _, run := range entry.Runs {
		sender := optdelivery.Sender(run.Sender)
		r.stamp = max(r.stamp, time.Duration(run.Stamp))
		delivered := r.tracker.Delivered(sender)
		if run.First > max(delivered, run.Floor)+1 {
			continue // Raft turned down the entry before this one; both are proposed again
		}
		for i, raw := range run.Messages {
			seq := run.First + uint64(i)
			if seq <= delivered {
				continue
			}
			size += len(raw)
			p, held := r.tracker.Body(sender, seq)
			if held && !bytes.Equal(p.raw, raw) { // a faulty sender used the number twice; only the log counts
				r.tracker.Drop(sender, seq, r.stamp)
				held = false
			}
			if !held {
				var err error
				if p.body, err = r.app.Decode(raw); err != nil {
					return fmt.Errorf("log entry %d: %w", l.Index, err)
				}
			}
			r.batch = append(r.batch, optdelivery.Message[parcel[M]]{Sender: sender, Seq: seq, Stamp: r.stamp, Body: p})
		}
		r.tracker.Commit(r.batch...)
		clear(r.batch)
		r.batch = r.batch[:0]
	}
	r.index, r.stamp, r.stampedAt = l.Index, max(r.stamp, time.Duration(entry.Stamp)), r.clock()
	if entry.Gap { // what came before is lost on purpose
		r.history = history.From(r.stamp)
	}
	if r.history.Append(history.Position{Reign: uint16(entry.Reign), Stamp: r.stamp}) {
		r.historyVersion++
	}
	r.app.Advance(r.stamp, entry.Gap)
	if before/time.Minute != r.stamp/time.Minute && !entry.Gap {
		r.tracker.Forget(r.stamp - forgetSenders)
	}
	r.unsnapped.entries++
	r.unsnapped.bytes += uint64(size)
	return nil
}

// Snapshot implements raft.FSM.
func (r *replica[M]) Snapshot() (raft.FSMSnapshot, error) {
	head := &wire.SnapshotHead{
		Version: r.version.Load(), Stamp: int64(r.stamp), Index: r.index, History: r.history.Encode(),
		Revoked: r.revoked,
	}
	for _, p := range r.tracker.Snapshot() {
		head.Senders = append(head.Senders, &wire.Progress{Sender: uint64(p.Sender), Seq: p.Seq, Stamp: int64(p.Stamp)})
	}
	r.unsnapped.entries, r.unsnapped.bytes = 0, 0
	return snapshot{head, r.app.Snapshot()}, nil
}

// Restore implements raft.FSM.
func (r *replica[M]) Restore(source io.ReadCloser) error {
	in, head := bufio.NewReader(source), new(wire.SnapshotHead)
	if err := wire.ReadFrame(in, head, maxSnapshotHead); err != nil {
		return fmt.Errorf("read snapshot: %w", err)
	}
	if err := checkVersion("the snapshot", head.Version, wire.Newest); err != nil {
		return err
	}
	if err := r.app.Restore(in); err != nil {
		return fmt.Errorf("read snapshot: %w", err)
	}
	progress := make([]optdelivery.Progress, len(head.Senders))
	for i, p := range head.Senders {
		sender := optdelivery.Sender(p.Sender)
		progress[i] = optdelivery.Progress{Sender: sender, Seq: p.Seq, Stamp: time.Duration(p.Stamp)}
	}
	r.index, r.stamp, r.stampedAt = head.Index, time.Duration(head.Stamp), r.clock()
	if r.history = history.From(r.stamp); head.History != nil {
		r.history = history.Decode(head.History)
	}
	r.historyVersion++
	r.version.Store(max(r.version.Load(), head.Version))
	r.revoke(head.Revoked)
	r.tracker.Restore(progress, r.stamp)
	return nil
}

type snapshot struct {
	head  *wire.SnapshotHead
	state io.WriterTo
}

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if _, err := sink.Write(wire.AppendFrame(nil, s.head)); err != nil {
		return err
	}
	_, err := s.state.WriteTo(sink)
	return err
}

func (snapshot) Release() {}
