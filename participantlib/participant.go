package participantlib

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/branch"
	"github.com/optcommit/optcommit/internal/names"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/internal/wire"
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
	client  *Client
	name    string
	store   uint64 // the store's own identity
	backend recoverer
	log     zerolog.Logger

	closing    context.Context // ends when Close begins
	beginClose context.CancelFunc
	ctx        context.Context // for calls into the store; ends a little later
	cancel     context.CancelFunc
	calls      sync.WaitGroup
	closeOnce  sync.Once

	wake, committed transport.Signal

	// Guarded by Client.mu.
	standing *wire.Standing // the latest, until recovery takes it
	refusal  error          // the cluster has disowned the store
	unacked  []BranchID
}

// Register makes s the participant called name, and starts its recovery, which
// runs until Close. Several processes may register one store under one name. It
// fails if the store belongs to another cluster or name, or the name to another
// store.
func Register[W Work](ctx context.Context, c *Client, name string, s Store[W]) (*Participant[W], error) {
	if err := names.Check(name); err != nil {
		return nil, fmt.Errorf("participant %w", err)
	}
	if claims := c.config.Identity.Claims(); claims.Role != certs.RoleParticipant || !claims.Allows(name) {
		return nil, fmt.Errorf("a certificate for %s %q may not act as participant %s", claims.Role, claims.Names, name)
	}
	p := &participant{client: c, name: name, backend: s, wake: transport.NewSignal(), committed: transport.NewSignal()}
	p.log = c.config.Logger.With().Str("participant", name).Logger().Sample(&zerolog.BurstSampler{Burst: 3, Period: 10 * time.Second})
	label, err := s.Label(ctx, fmt.Sprintf(labelFormat, c.cluster, rand.Uint64(), name))
	if err == nil {
		p.store, err = parseLabel(label, c.cluster, name)
	}
	if err == nil {
		err = p.start(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("participant %s: %w", name, err)
	}
	return &Participant[W]{p, s.Begin}, nil
}

func (p *participant) start(ctx context.Context) error {
	c := p.client
	c.mu.Lock()
	if c.ctx.Err() != nil {
		c.mu.Unlock()
		return fmt.Errorf("the client is %w", ErrClosed)
	} else if c.participants[p.name] != nil {
		c.mu.Unlock()
		return fmt.Errorf("this client already has a participant %s", p.name)
	}
	c.participants[p.name] = p
	p.closing, p.beginClose = context.WithCancel(context.Background())
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.calls.Add(1)
	c.mu.Unlock()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.closing, cancel)()
	err := p.bind(ctx)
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

// Join returns the store's branch in tx, and opens one on the first call.
func (p *Participant[W]) Join(ctx context.Context, tx *Tx) (work W, err error) {
	b, fresh, err := p.p.open(tx)
	if err != nil {
		return work, err
	}
	if fresh {
		work, err = p.begin(ctx, b)
		b.opened(work, err)
	}
	b.opening.Wait()
	if err := b.Enter(); err != nil {
		var none W
		return none, err
	}
	b.Leave()
	return b.work.(W), nil
}

func (p *participant) open(tx *Tx) (b *Branch, fresh bool, err error) {
	c := p.client
	if tx.client != c {
		return nil, false, fmt.Errorf("participant %s is on another client than the transaction: join it with a token", p.name)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := tx.admitWork(); err != nil {
		return nil, false, err
	}
	if i := slices.IndexFunc(tx.own, func(b *Branch) bool { return b.participant == p }); i >= 0 {
		return tx.own[i], false, nil
	}
	if p.refusal != nil {
		return nil, false, tx.fail(ReasonWrongStore, fmt.Errorf("participant %s: %w", p.name, p.refusal))
	} else if p.closing.Err() != nil {
		return nil, false, tx.fail(ReasonRefused, fmt.Errorf("participant %s is %w", p.name, ErrClosed))
	}
	nonce := rand.Uint64()
	if err := tx.enlist(txn.Branch{Participant: p.name, Nonce: nonce, Process: c.process}); err != nil {
		return nil, false, err
	}
	b = &Branch{id: BranchID{tx.ID(), nonce}, tx: tx, participant: p, machine: branch.Machine{Nonce: nonce}}
	b.machine.Enter() // opening is work
	b.opening.Add(1)
	tx.own, tx.state.branches = append(tx.own, b), append(tx.state.branches, b)
	return b, true, nil
}

func (b *Branch) opened(work Work, err error) {
	defer b.opening.Done()
	b.tx.client.mu.Lock()
	defer b.tx.client.mu.Unlock()
	b.machine.Leave()
	if err != nil {
		b.act(b.machine.Fail(), reasonFor(err), err)
	} else {
		b.work = work
	}
}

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
		var prepared []*Branch
		c.mu.Lock()
		p.beginClose()
		for _, s := range c.txns {
			for _, b := range s.branches {
				if b.participant == p && b.machine.State == branch.Voted {
					prepared = append(prepared, b)
				} else if b.participant == p {
					b.act(b.machine.Fail(), ReasonProcessGone, fmt.Errorf("participant %s is %w", p.name, ErrClosed))
				}
			}
		}
		for _, b := range prepared {
			b.machine.State = branch.Done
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
