package main

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

type owner = locks.Owner[participantlib.BranchID]

// store implements [participantlib.Store].
type store struct {
	disk      *disk
	table     *locks.Table[participantlib.BranchID]
	recovered map[participantlib.BranchID]*owner // never changed after newStore
}

func newStore(d *disk, mode locks.Mode) (*store, error) {
	// The table calls this function for each commit, lenders first. It must not block.
	table, err := locks.New(locks.Options{Mode: mode}, func(id participantlib.BranchID, _ []locks.Write) {
		d.add(entry{Op: "commit", ID: id}) // shows the record's writes, and deletes the record
	})
	if err != nil {
		return nil, err
	}
	s := &store{d, table, map[participantlib.BranchID]*owner{}}
	records := d.prepared()
	slices.SortFunc(records, func(a, b entry) int { return cmp.Compare(a.Order, b.Order) })
	for _, r := range records {
		if s.recovered[r.ID], err = table.Recover(r.ID, r.Order, r.Writes); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *store) Resolve(_ context.Context, id participantlib.BranchID, commit bool) error {
	o := s.recovered[id]
	switch {
	case o == nil: // it has ended already
		return nil
	case commit:
		return o.Commit()
	}
	s.disk.add(entry{Op: "rollback", ID: id})
	return o.Rollback()
}

func (s *store) Prepared(context.Context) (found []participantlib.Prepared, _ error) {
	for _, r := range s.disk.prepared() {
		// Only one process uses the file, so the one that left these records is gone.
		found = append(found, participantlib.Prepared{ID: r.ID, Orphan: s.recovered[r.ID] != nil})
	}
	return found, nil
}

func (s *store) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	// Look first, and then sync. In the other order, a commit could come between the two.
	ids = slices.Clone(ids)
	for _, r := range s.disk.prepared() {
		ids = slices.DeleteFunc(ids, func(id participantlib.BranchID) bool { return id == r.ID })
	}
	if err := s.disk.sync(); err != nil {
		return nil, err
	}
	return ids, nil
}

func (s *store) Label(_ context.Context, proposed string) (string, error) {
	if s.disk.getLabel() == "" {
		s.disk.add(entry{Op: "label", Label: proposed})
	}
	return s.disk.getLabel(), s.disk.sync()
}

func (s *store) close() error {
	s.table.Stop(participantlib.ErrClosed)
	return errors.Join(s.disk.sync(), s.disk.file.Close())
}
