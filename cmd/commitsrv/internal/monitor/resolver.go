package monitor

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/wait"
)

// checkInterval is both the pause between a resolver's checks, and the limit on each.
const checkInterval = 5 * time.Second

// ResolverConfig says what "commitsrv resolve" shows.
type ResolverConfig struct {
	Participant string
	Identity    *certs.Identity
	Version     string
	Logger      zerolog.Logger
}

// ResolverChecks ask the two parties that a resolver needs.
type ResolverChecks struct {
	Cluster  func(context.Context) error
	Prepared func(context.Context) ([]string, error) // the database's prepared transactions
}

// Resolver serves a resolver's probes and metrics. The checks run in the
// background, so no caller can load the database or wait for it.
type Resolver struct {
	*servers
	config ResolverConfig

	mu       sync.Mutex
	problem  string // why it is not ready; never an error's text, which may name a user or a host
	prepared int    // as of the last check; -1 if the database did not answer that
}

// StartResolver serves on listener, which it takes over. A nil listener serves nothing.
func StartResolver(listener net.Listener, config ResolverConfig) *Resolver {
	r := &Resolver{servers: newServers(config.Logger), config: config, problem: "starting", prepared: -1}
	if listener != nil {
		r.serve(listener, probes(func() string { return "" }, r.ready, r.collect))
	}
	return r
}

// Waiting says why the resolver is not at work yet.
func (r *Resolver) Waiting(reason string) { r.note(reason, -1) }

// Watch repeats the checks until ctx ends.
func (r *Resolver) Watch(ctx context.Context, checks ResolverChecks) {
	for ok := true; ok; ok = wait.Sleep(ctx, checkInterval) {
		r.note(checks.run(ctx))
	}
}

func (c ResolverChecks) run(ctx context.Context) (problem string, prepared int) {
	forDatabase, cancel := context.WithTimeout(ctx, checkInterval)
	defer cancel()
	names, err := c.Prepared(forDatabase)
	if err != nil {
		return "the database does not answer", -1
	}
	forCluster, cancel := context.WithTimeout(ctx, checkInterval)
	defer cancel()
	if c.Cluster(forCluster) != nil {
		return "the cluster has no leader, or is out of reach", len(names)
	}
	return "", len(names)
}

func (r *Resolver) note(problem string, prepared int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.problem, r.prepared = problem, prepared
}

func (r *Resolver) latest() (problem string, prepared int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.problem, r.prepared
}

func (r *Resolver) ready() string {
	problem, _ := r.latest()
	return problem
}

func (r *Resolver) collect(s scrape) {
	problem, prepared := r.latest()
	of := labels{"participant": r.config.Participant}
	s.gauge("resolver_info", "Always 1; the labels name the participant and the resolver's version.", 1,
		labels{"participant": r.config.Participant, "version": r.config.Version})
	s.gauge("resolver_ready", "Whether /readyz succeeds.", one(problem == ""), of)
	if prepared >= 0 {
		s.gauge("resolver_prepared_transactions", "Prepared transactions in the database, whoever made them.",
			float64(prepared), of)
	}
	s.certificate(r.config.Identity)
}
