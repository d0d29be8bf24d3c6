package main

import (
	"context"
	"errors"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

// db is all that an application sees, so it cannot prepare or end a branch by itself.
type db struct {
	store       *store
	participant *participantlib.Participant[*work]
}

func open(ctx context.Context, client *participantlib.Client, name, path string, mode locks.Mode) (*db, error) {
	d, err := openDisk(path)
	if err != nil {
		return nil, err
	}
	s, err := newStore(d, mode)
	if err != nil {
		return nil, errors.Join(err, d.file.Close())
	}
	p, err := participantlib.Register(ctx, client, name, s)
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return &db{s, p}, nil
}

// Get returns "" for a key that has no value.
func (d *db) Get(ctx context.Context, tx *participantlib.Tx, key string) (string, error) {
	w, err := d.participant.Join(ctx, tx)
	if err != nil {
		return "", err
	}
	value, err := w.get(ctx, key)
	return string(value), err
}

func (d *db) Put(ctx context.Context, tx *participantlib.Tx, key, value string) error {
	w, err := d.participant.Join(ctx, tx)
	if err != nil {
		return err
	}
	return w.put(ctx, key, []byte(value))
}

// Close closes the participant first, so that the library has stopped calling the store.
func (d *db) Close() error { return errors.Join(d.participant.Close(), d.store.close()) }
