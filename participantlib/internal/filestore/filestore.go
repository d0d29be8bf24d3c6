// Package filestore is what the kv and SQLite stores share. Each has an engine that one
// process has to itself, and that names branches by strings.
package filestore

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/participantlib"
)

// Engine is a store's file. Err is not nil once it has stopped.
type Engine interface {
	Label(ctx context.Context, proposed string) (string, error)
	Recovered() []string
	Resolve(name string, commit bool) error
	Durable(ctx context.Context, names []string) ([]string, error)
	Err() error
}

// Adapter has all methods of a [participantlib.Store] but Begin.
type Adapter[E Engine] struct{ Engine E }

// Label implements [participantlib.Store].
func (a Adapter[E]) Label(ctx context.Context, proposed string) (string, error) {
	return a.Engine.Label(ctx, proposed)
}

// Prepared reports orphans only: this process has the file to itself.
func (a Adapter[E]) Prepared(context.Context) ([]participantlib.Prepared, error) {
	if stopped(a.Engine) {
		return nil, nil // the next Open will see to them
	}
	ids, err := parseNames(a.Engine.Recovered())
	found := make([]participantlib.Prepared, len(ids))
	for i, id := range ids {
		found[i] = participantlib.Prepared{ID: id, Orphan: true}
	}
	return found, err
}

// Resolve implements [participantlib.Store].
func (a Adapter[E]) Resolve(_ context.Context, id participantlib.BranchID, commit bool) error {
	return a.Engine.Resolve(Name(id.Txn.String(), id.Nonce), commit)
}

// Durable implements [participantlib.Store].
func (a Adapter[E]) Durable(ctx context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = Name(id.Txn.String(), id.Nonce)
	}
	durable, err := a.Engine.Durable(ctx, names)
	if err != nil {
		return nil, err
	}
	if len(durable) == len(ids) {
		return ids, nil
	}
	return parseNames(durable)
}

// Vote returns an engine's yes vote as the library wants it.
func Vote(wrote, lends bool, after []string) (participantlib.Vote, error) {
	ids, err := parseNames(after)
	return participantlib.Vote{Wrote: wrote, Lends: lends, After: ids}, err
}

// UnlessStopped hides the error of a commit or rollback if the engine has stopped, since asking
// again is of no use. Nothing can be read from it any more, Durable vouches for nothing, and the
// next Open finishes the branch from its record.
func UnlessStopped(e Engine, err error) error {
	if stopped(e) {
		return nil
	}
	return err
}

func stopped(e Engine) bool { return e.Err() != nil }

// Name returns the name under which a file keeps a branch's record.
func Name(txn string, nonce uint64) string { return txn + "." + strconv.FormatUint(nonce, 16) }

func parseNames(names []string) ([]participantlib.BranchID, error) {
	ids := make([]participantlib.BranchID, len(names))
	for i, name := range names {
		txn, nonce, _ := strings.Cut(name, ".")
		var err error
		if ids[i].Txn, err = participantlib.ParseID(txn); err == nil {
			ids[i].Nonce, err = strconv.ParseUint(nonce, 16, 64)
		}
		if err != nil {
			return nil, fmt.Errorf("branch name %q: %w", name, err)
		}
	}
	return ids, nil
}
