package replica

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"runtime"
	"slices"
	"sync"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/loadgen/internal/store"
)

// maxUnwritten commits start a write though nobody waits for one, which bounds memory.
const maxUnwritten = 4096

// Record is an entry of a design's own log. A nil Value deletes it.
type Record struct {
	Key   string
	Value []byte
}

// Data is one replica's copy of the rows, its journal, and its design's records.
//
// As in the kv store, one goroutine writes batches, each as one bbolt transaction.
// Only [Data.Sync] starts a write, and the next batch grows while one is under way.
// So a crash leaves the state as it was after some call of [Data.Write].
type Data struct {
	file   *file
	ctx    context.Context
	stop   context.CancelCauseFunc
	kick   wait.Signal
	writer sync.WaitGroup

	mu      sync.Mutex
	rows    map[int]store.Row // all that were ever written
	applied uint64            // the commits so far, on disk or not
	pending *batch
	last    *batch // the latest that is not empty, written or not; nil if there is none
}

// batch is the changes of one write transaction.
type batch struct {
	commits []Effects
	records map[string][]byte
	synced  chan struct{}
}

func newBatch() *batch { return &batch{records: map[string][]byte{}, synced: make(chan struct{})} }

// OpenData opens or creates the file at path. ctx is its life, and may carry a boltfile.Disk.
func OpenData(ctx context.Context, path string) (*Data, error) {
	f, rows, err := openFile(ctx, path)
	if err != nil {
		return nil, err
	}
	d := &Data{file: f, rows: rows, applied: f.commits, kick: wait.NewSignal(), pending: newBatch()}
	d.ctx, d.stop = context.WithCancelCause(ctx)
	d.writer.Go(d.writeBatches)
	return d, nil
}

// Close loses what was not synced, as a crash does.
func (d *Data) Close() error {
	d.stop(errors.New("the replica's data is closed"))
	d.writer.Wait()
	return d.file.db.Close()
}

// Done is closed once a write has failed, or d is closed.
func (d *Data) Done() <-chan struct{} { return d.ctx.Done() }

// Err returns why Done is closed.
func (d *Data) Err() error { return context.Cause(d.ctx) }

// Row returns the committed state of a key.
func (d *Data) Row(key int) store.Row {
	d.mu.Lock()
	defer d.mu.Unlock()
	row := d.rows[key]
	row.Key = key
	return row
}

// Rows returns the keys that were ever written, in order.
func (d *Data) Rows() []store.Row {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.SortedFunc(maps.Values(d.rows), func(a, b store.Row) int { return cmp.Compare(a.Key, b.Key) })
}

// Applied counts the commits.
func (d *Data) Applied() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.applied
}

// Write commits transactions and changes records. The commits show at once. All of it
// becomes durable together, with some later sync. Write keeps its arguments.
func (d *Data) Write(records []Record, commits ...Effects) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, e := range commits {
		for _, row := range e.Writes {
			d.rows[row.Key] = row
		}
	}
	for _, r := range records {
		d.pending.records[r.Key] = r.Value
	}
	d.applied += uint64(len(commits))
	d.last, d.pending.commits = d.pending, append(d.pending.commits, commits...)
	if len(d.pending.commits) >= maxUnwritten {
		d.kick.Raise()
	}
}

// Sync waits until all that was written before it is durable.
func (d *Data) Sync(ctx context.Context) error {
	last := d.startWrite()
	if last == nil {
		return d.Err()
	}
	select {
	case <-last.synced:
		return nil
	case <-d.Done():
		return d.Err()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (d *Data) startWrite() *batch {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.last == d.pending {
		d.kick.Raise()
	}
	return d.last
}

func (d *Data) writeBatches() {
	for d.kick.Await(d.ctx) {
		runtime.Gosched() // those who are ready to add to the batch go first
		if b := d.takeBatch(); b != nil {
			if err := d.file.write(b); err != nil {
				d.stop(err)
				return
			}
			close(b.synced)
		}
	}
}

func (d *Data) takeBatch() *batch {
	d.mu.Lock()
	defer d.mu.Unlock()
	select {
	case <-d.kick: // it was for this batch too
	default:
	}
	if d.last != d.pending {
		return nil
	}
	d.pending = newBatch()
	return d.last
}

// Records returns the records on disk whose keys start with prefix, in order.
func (d *Data) Records(prefix string) (records []Record, err error) {
	err = d.file.scan(recordBucket, []byte(prefix), func(key, value []byte) (bool, error) {
		found := len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix
		if found {
			records = append(records, Record{string(key), append([]byte{}, value...)})
		}
		return found, nil
	})
	return records, err
}

// Journal syncs, and calls each with the commits in order, until it returns false.
// It skips the first from.
func (d *Data) Journal(from uint64, each func(Effects) bool) error {
	if err := d.Sync(d.ctx); err != nil {
		return err
	}
	return d.file.scan(journalBucket, numberKey(from), func(_, value []byte) (bool, error) {
		e, err := decodeEffects(value)
		return err == nil && each(e), err
	})
}
