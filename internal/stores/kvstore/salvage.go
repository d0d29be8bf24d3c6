package kvstore

import (
	"cmp"
	"context"
	"slices"

	"github.com/optcommit/optcommit/locks"
)

// This file is for the day when the cluster is lost with all its disks. That one store
// has committed a transaction is then the only proof for the others. So Close saves the
// IDs of the last commits, which costs no write while the store runs.

const (
	commitsKey = "commits/1" // in the meta bucket, and optional; a record whose keys are branch IDs
	maxCommits = 8192
)

// lastCommits is a ring of the branches that wrote, and were applied since Open.
type lastCommits struct {
	ids  []string
	next int // the oldest, once the ring is full
}

func (c *lastCommits) add(b *Branch) {
	if b.wrote && len(c.ids) < maxCommits {
		c.ids = append(c.ids, b.id)
	} else if b.wrote {
		c.ids[c.next], c.next = b.id, (c.next+1)%maxCommits
	}
}

// queueCommits puts them into the next batch, after as many of the saved ones as fit. A short
// run, as after a restart just before the disaster, must not wipe the proof out.
func (s *Store) queueCommits() error {
	ids, err := s.LastCommits()
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.commits
	if err != nil || len(c.ids) == 0 {
		return err
	}
	ids = slices.Concat(ids, c.ids[c.next:], c.ids[:c.next])
	var r record
	for _, id := range ids[max(0, len(ids)-maxCommits):] {
		r.writes = append(r.writes, locks.Write{Key: id})
	}
	s.pending.commits = r.encode()
	return nil
}

func (r record) keys() []string {
	keys := make([]string, len(r.writes))
	for i, w := range r.writes {
		keys[i] = w.Key
	}
	return keys
}

// LastCommits lists branches that committed before an earlier Close, oldest first.
func (s *Store) LastCommits() (ids []string, err error) {
	err = s.view(func(v view) error {
		encoded, found, err := v.get(metaBucket, commitsKey)
		if err != nil || !found {
			return err
		}
		r, err := decodeRecord(commitsKey, encoded)
		ids = r.keys()
		return err
	})
	return ids, err
}

// Record describes a prepare record.
type Record struct {
	ID   string
	Keys []string // that the branch wrote
}

// Records lists those in the file, in the order in which their branches held their locks.
func (s *Store) Records() ([]Record, error) {
	var found []record
	err := s.view(func(v view) (err error) {
		c := cursor{view: v, bucket: preparedBucket}
		for err = c.next(); err == nil && c.key != ""; err = c.next() {
			r, err := decodeRecord(c.key, c.value)
			if err != nil {
				return err
			}
			found = append(found, r)
		}
		return err
	})
	slices.SortFunc(found, func(a, b record) int { return cmp.Compare(a.order, b.order) })
	records := make([]Record, len(found))
	for i, r := range found {
		records[i] = Record{r.id, r.keys()}
	}
	return records, err
}

// Relabel durably replaces the label with one that is not empty.
func (s *Store) Relabel(ctx context.Context, label string) error {
	s.mu.Lock()
	s.label, s.pending.label, s.labelled = label, label, s.pending
	s.mu.Unlock()
	return s.Flush(ctx)
}
