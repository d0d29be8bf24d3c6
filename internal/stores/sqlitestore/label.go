package sqlitestore

import (
	"context"
	"errors"
)

// Label durably records proposed unless the store has a label, and returns the label that
// it then has. Call it before the first Begin.
func (s *Store) Label(_ context.Context, proposed string) (label string, err error) {
	err = s.write(func() (err error) {
		if s.label == "" && proposed != "" {
			err = s.setLabelLocked(proposed)
		}
		label = s.label
		return err
	})
	return label, err
}

// Relabel durably replaces the label. Call it before the first Begin.
func (s *Store) Relabel(_ context.Context, label string) error {
	return s.write(func() error { return s.setLabelLocked(label) })
}

func (s *Store) setLabelLocked(label string) error {
	if s.open != nil {
		return errors.New("the store cannot be labelled while a branch is open")
	}
	err := s.file.begin()
	if err == nil {
		err = s.file.work.do("UPDATE "+storeTable+" SET label = ?", label)
	}
	if err == nil {
		err = s.file.commit(0)
	}
	if err := errors.Join(err, s.abandonLocked()); err != nil {
		return err
	}
	s.label = label
	return s.sync()
}
