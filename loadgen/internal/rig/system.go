// Package rig sets up the system under test: certificates, members, databases,
// participants and initiators, in this process or in one process each.
package rig

import (
	"context"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

// Env is what an experiment gives a system.
type Env struct {
	Settings settings.Settings
	Dir      string // temporary; files named *.log in it are saved on failure
	Sink     traffic.Sink
	Meter    *measure.Meter
	Fail     func(error) // ends the run, when a party stops by itself
}

// System is a commit protocol with its stores, running. It is all that an
// experiment knows of either.
type System interface {
	faults.Target

	// Drive starts the clients.
	Drive(ctx context.Context) error
	// Drain stops them, and waits for their transactions to end.
	Drain(ctx context.Context) error

	// Ask returns the outcome of a transaction, or Unknown if nobody can say.
	Ask(ctx context.Context, id string) checker.Outcome
	// InDoubt counts the prepared branches of each store.
	InDoubt(ctx context.Context) (map[string]int, error)
	// Rows returns the committed state of each store.
	Rows(ctx context.Context) (map[string][]store.Row, error)
	// Members returns the replicated state of each member that can be asked.
	Members(ctx context.Context) ([]checker.Member, error)
	// Term returns a number that rises with each election.
	Term(ctx context.Context) (uint64, error)
	// LiveHeap returns the largest live heap of a process that holds a member or a site.
	LiveHeap() uint64
	// ProcessorTimes returns the processor time that each process has used.
	ProcessorTimes(ctx context.Context) (map[string]time.Duration, error)

	// Close stops everything. After a failure it may first log what it can.
	Close(failed bool) error
}

// Start starts the system for env's mode.
func Start(ctx context.Context, env Env) (System, error) {
	if env.Settings.Cluster != nil {
		env.Sink = &lastCommits{Sink: env.Sink, ids: map[int][]string{}}
	}
	if env.Settings.OnReplicas() {
		env.Sink = &unanswered{Sink: env.Sink, groups: map[string][]int{}}
	}
	r := &rig{env: env}
	err := r.start(ctx)
	if err == nil {
		err = r.addIdleClients(ctx)
	}
	if err != nil {
		_ = r.Close(false) // err is the cause
		return nil, err
	}
	return r, nil
}
