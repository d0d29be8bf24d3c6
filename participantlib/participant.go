package participantlib

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/branch"
)

// closeGrace is how long Close lets calls into the store finish.
const closeGrace = 3 * time.Second

// Participant is a registered store.
type Participant[W Work] struct {
	p     *participant
	begin func(context.Context, *Branch) (W, error)
}

// recoverer is the part of a Store that does not depend on its Work.
type recoverer interface {
	Prepared(ctx context.Context) ([]Prepared, error)
	Resolve(ctx context.Context, id BranchID, commit bool) error
	Durable(ctx context.Context, ids []BranchID) ([]BranchID, error)
}

type participant struct {
	client     *Client
	name       string
	store      uint64 // the store's own identity; set under Client.mu, before it is bound
	backend    recoverer
	log        zerolog.Logger
	registered time.Time

	closing    context.Context // ends when Close begins
	beginClose context.CancelFunc
	ctx        context.Context // for calls into the store; ends a little later
	cancel     context.CancelFunc
	calls      sync.WaitGroup
	closeOnce  sync.Once

	wake, committed, marksDue wait.Signal // for recover, report and clearMarks

	// Guarded by Client.mu.
	trust      branch.Trust // its times count from registered
	standing   standing
	restored   error      // set while the cluster's log lacks the origin of a prepared branch
	refusal    error      // set, permanently, once the cluster has disowned the store
	unreported []BranchID // committed here, and not yet given to Store.Durable
}

// Register makes s the participant called name, and starts its recovery, which
// runs until Close. Several processes may register one store under one name. It
// fails if the store belongs to another name, and with [ErrOtherCluster],
// [ErrNameTaken], [ErrRetired] or [ErrRestored].
func Register[W Work](ctx context.Context, c *Client, name string, s Store[W]) (*Participant[W], error) {
	if err := names.Check(name); err != nil {
		return nil, fmt.Errorf("participant %w", err)
	}
	if claims := c.config.Identity.Claims(); claims.Role != certs.RoleParticipant || !claims.Allows(name) {
		return nil, fmt.Errorf("a certificate for %s %q may not act as participant %s", claims.Role, claims.Names, name)
	}
	p := &participant{
		client: c, name: name, backend: s, registered: time.Now(),
		wake: wait.NewSignal(), committed: wait.NewSignal(), marksDue: wait.NewSignal(),
	}
	p.log = sampled(c.config.Logger.With().Str("participant", name).Logger())
	err := p.enrol() // first, so that no store is labelled for a name that this client has
	if err == nil {
		err = p.start(ctx, s.Label)
	}
	if err != nil {
		return nil, fmt.Errorf("participant %s: %w", name, err)
	}
	return &Participant[W]{p, s.Begin}, nil
}

// enrol claims the name in this client. If it succeeds, it has added one to p.calls.
func (p *participant) enrol() error {
	c := p.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return fmt.Errorf("the client is %w", ErrClosed)
	} else if c.participants[p.name] != nil {
		return fmt.Errorf("%w: this client already has a participant %s", ErrNameTaken, p.name)
	}
	c.participants[p.name] = p
	p.closing, p.beginClose = context.WithCancel(context.Background())
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.calls.Add(1)
	return nil
}

// start binds an enrolled participant, and starts its recovery.
func (p *participant) start(ctx context.Context, label func(context.Context, string) (string, error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.closing, cancel)()
	err := p.identify(ctx, label)
	if err == nil {
		err = p.bind(ctx)
	}
	if err == nil {
		p.calls.Go(p.recover)
		p.calls.Go(p.report)
		if m, ok := p.backend.(Marker); ok {
			p.calls.Go(func() { p.clearMarks(m) })
		}
	}
	p.calls.Done()
	if err != nil {
		p.close()
	}
	return err
}

// Cluster returns the cluster's identity: the 16 digits that start each [ID].
func (p *Participant[W]) Cluster() string { return fmt.Sprintf("%016x", p.p.client.cluster) }

// Close rolls back the branches that have not voted, and stops recovery. Those
// that have voted stay prepared for the next process; if their [Work] is an
// io.Closer, it is closed. No call into the store runs after Close has returned.
func (p *Participant[W]) Close() error {
	p.p.close()
	return nil
}

func (p *participant) close() {
	p.closeOnce.Do(func() {
		c := p.client
		c.awaitVoted(p)
		var prepared []*Branch
		c.mu.Lock()
		p.beginClose()
		for _, s := range c.txns {
			for _, b := range s.branches {
				if b.participant == p && b.machine.Abandon() {
					prepared = append(prepared, b)
				} else if b.participant == p {
					b.act(b.machine.Fail(), ReasonProcessGone, fmt.Errorf("participant %s is %w", p.name, ErrClosed))
				}
			}
		}
		for _, b := range prepared {
			c.dropBranch(b)
		}
		c.mu.Unlock()

		impatient := time.AfterFunc(closeGrace, p.cancel)
		p.calls.Wait()
		for _, b := range prepared {
			b.leaveToRecovery()
		}
		impatient.Stop()
		p.cancel()
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.participants, p.name)
	})
}

func (p *participant) warn(err error, what string) {
	if err != nil && p.closing.Err() == nil {
		p.log.Warn().Err(err).Msg(what)
	}
}
