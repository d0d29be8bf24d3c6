package member

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
	"github.com/optcommit/optcommit/optdelivery"
)

// Recovery says what [Recover] kept.
type Recovery struct {
	Name      string // the member's
	Group     uint64
	Kept      uint64 // the last log index known to have been committed
	Discarded uint64 // entries after it
	// KeptTime is the cluster time at Kept. Of several survivors, the best has the
	// latest, even if some are from before an earlier recovery.
	KeptTime time.Duration
}

// Recover turns the directory of a stopped member into a group of one at addr,
// after a majority is permanently lost. app must be in its initial state.
//
// Only entries known to have been committed are kept: a later one may have been
// overruled. The group may also have committed entries that this member never
// saw. So cluster time leaps past any stamp that they can have had, and app is
// told of the gap. The other members' directories must never be used again.
func Recover[M any](ctx context.Context, dir, addr string, app Application[M]) (Recovery, error) {
	if err := transport.CheckAddress(addr); err != nil {
		return Recovery{}, err
	}
	return withStore(ctx, dir, func(store *raftstore.Store) (Recovery, error) { return rebuild(store, addr, app) })
}

// PreviewRecovery returns what [Recover] would keep of the directory of a stopped
// member, and leaves the member as it is. app must be in its initial state.
func PreviewRecovery[M any](ctx context.Context, dir string, app Application[M]) (Recovery, error) {
	return withStore(ctx, dir, func(store *raftstore.Store) (Recovery, error) {
		return replay(store, newReplica(app, offline[M]{app}))
	})
}

// Recoverable returns the [Recovery.Kept] that this member's directory would give now.
// Unlike the applied index, it does not fall at a restart. It reads the end of the log.
func (m *Member[M]) Recoverable() (uint64, error) {
	last, err := m.store.LastIndex()
	for i := last; err == nil && i > m.store.Covered(); i-- {
		l := new(raft.Log)
		if err = m.store.Read(i, l); errors.Is(err, raft.ErrLogNotFound) {
			err = nil // it has just been overruled, or a snapshot covers it
		} else if err == nil && l.Type == raft.LogCommand {
			entry, err := parseEntry(l)
			return max(entry.GetCommitted(), m.store.Covered()), err
		}
	}
	return m.store.Covered(), err
}

// withStore runs f on the directory of a stopped member.
func withStore(ctx context.Context, dir string, f func(*raftstore.Store) (Recovery, error)) (Recovery, error) {
	if _, err := os.Stat(filepath.Join(dir, raftstore.FileName)); err != nil {
		return Recovery{}, fmt.Errorf("%s is not a member's data directory: %w", dir, err)
	}
	store, err := raftstore.Open(ctx, dir, hclog.NewNullLogger())
	if err != nil {
		return Recovery{}, err
	}
	var result Recovery
	var failure error
	store.Failed = func(err error) { failure = err }
	err = inGoroutine(func() (err error) {
		result, err = f(store)
		return err
	})
	return result, errors.Join(err, failure, store.Close())
}

// replay brings r to the state that a recovery keeps.
func replay[M any](store *raftstore.Store, r *replica[M]) (Recovery, error) {
	birth, err := readBirth(store)
	if err != nil {
		return Recovery{}, err
	}
	if birth.GetGroup() == 0 {
		return Recovery{}, errors.New("this member never joined a cluster")
	}
	last, err := replayCommitted(store, r)
	if err != nil {
		return Recovery{}, err
	}
	// With no stamp to leap from, the gap could fall short of an earlier recovery's.
	if r.index == 0 && len(birth.Founders) == 0 {
		return Recovery{}, errors.New("this member was still joining, and has none of the cluster's state")
	}
	kept := max(r.index, store.Covered()) // a snapshot may end with entries of Raft's own
	return Recovery{
		Name: nameOf(birth.Member), Group: birth.Group, Kept: kept, Discarded: last - kept, KeptTime: r.stamp,
	}, nil
}

// rebuild can be cut short at any step, and run again.
func rebuild[M any](store *raftstore.Store, addr string, app Application[M]) (Recovery, error) {
	r := newReplica(app, offline[M]{app})
	result, err := replay(store, r)
	if err != nil {
		return Recovery{}, err
	}
	last := result.Kept + result.Discarded
	gap := &wire.Entry{Stamp: int64(r.stamp + wire.GapLeap), Gap: true}
	if gap.Stamp < 0 {
		return Recovery{}, errors.New("cluster time has no room for another recovery")
	}
	if err := r.apply(&raft.Log{Index: last + 1}, gap); err != nil {
		return Recovery{}, err
	}

	// With a new ID, the member refuses any of the old group that come back.
	birth := newBirth(result.Name)
	birth.Group = result.Group
	term, _ := store.GetUint64([]byte("CurrentTerm"))
	_, trans := raft.NewInmemTransport("")
	alone := configuration([]*wire.Server{{Id: birth.Member, Address: addr}})
	sink, err := store.Snapshots.Create(1, r.index, term, alone, r.index, trans)
	if err != nil {
		return Recovery{}, err
	}
	state, _ := r.Snapshot()
	if err := errors.Join(store.Save(birthKey, wire.Append(nil, birth)), state.Persist(sink)); err != nil {
		return Recovery{}, errors.Join(err, sink.Cancel())
	}
	if err := sink.Close(); err != nil {
		return Recovery{}, err
	}
	return result, store.DeleteRange(0, last)
}

// replayCommitted restores the snapshot and applies the entries that a later one
// vouches for. It returns the last index in use.
func replayCommitted[M any](store *raftstore.Store, r *replica[M]) (last uint64, err error) {
	list, err := store.Snapshots.List()
	if err != nil {
		return 0, err
	}
	var from uint64
	if len(list) > 0 {
		_, source, err := store.Snapshots.Open(list[0].ID)
		if err != nil {
			return 0, err
		}
		if err := errors.Join(r.Restore(source), source.Close()); err != nil {
			return 0, err
		}
		from = list[0].Index
	}
	if last, err = store.LastIndex(); err != nil {
		return 0, err
	}
	type unproven struct {
		log   *raft.Log
		entry *wire.Entry
	}
	var queue []unproven
	for i := from + 1; i <= last; i++ {
		l := new(raft.Log)
		if err := store.Read(i, l); err != nil {
			return 0, err
		}
		if l.Type != raft.LogCommand {
			continue
		}
		entry, err := parseEntry(l)
		if err != nil {
			return 0, err
		}
		for ; len(queue) > 0 && queue[0].log.Index <= entry.Committed; queue = queue[1:] {
			if err := r.apply(queue[0].log, queue[0].entry); err != nil {
				return 0, err
			}
		}
		queue = append(queue, unproven{l, entry})
	}
	for _, u := range queue { // an operator asked for these, so keeping them is never wrong
		r.revoke(u.entry.Revoked)
	}
	return max(last, from), nil
}

// offline passes on def-deliveries alone.
type offline[M any] struct{ app Application[M] }

func (offline[M]) OptDeliver(optdelivery.Message[parcel[M]])     {}
func (offline[M]) TakeBack() bool                                { return false }
func (o offline[M]) DefDeliver(p optdelivery.Message[parcel[M]]) { o.app.DefDeliver(unwrap(p)) }
