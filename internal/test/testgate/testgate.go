// Package testgate keeps a transaction undecided, with its other branches
// prepared, for as long as a test likes.
package testgate

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/optcommit/optcommit/participantlib"
)

// Gate is a participant that stores nothing, and votes when it is told to.
type Gate chan error

// Join adds a new gate to tx. It is closed with the client.
func Join(ctx context.Context, c *participantlib.Client, tx *participantlib.Tx) (Gate, error) {
	p, err := participantlib.Register(ctx, c, fmt.Sprintf("gate-%x", rand.Uint64()), make(Gate, 1))
	if err != nil {
		return nil, err
	}
	return p.Join(ctx, tx)
}

// Vote makes the gate vote yes, or no if there is an objection. Call it once.
func (g Gate) Vote(objection error) { g <- objection }

// Prepare waits for Vote.
func (g Gate) Prepare(ctx context.Context) (participantlib.Vote, error) {
	select {
	case err := <-g:
		return participantlib.Vote{}, err
	case <-ctx.Done():
		return participantlib.Vote{}, ctx.Err()
	}
}

func (g Gate) Label(_ context.Context, proposed string) (string, error)     { return proposed, nil }
func (g Gate) Begin(context.Context, *participantlib.Branch) (Gate, error)  { return g, nil }
func (g Gate) Commit(context.Context) error                                 { return nil }
func (g Gate) Rollback(context.Context) error                               { return nil }
func (g Gate) Prepared(context.Context) ([]participantlib.Prepared, error)  { return nil, nil }
func (g Gate) Resolve(context.Context, participantlib.BranchID, bool) error { return nil }

func (g Gate) Durable(context.Context, []participantlib.BranchID) ([]participantlib.BranchID, error) {
	return nil, nil
}
