// Package group puts replicas on the product's multicast, and so on its Raft, disks and
// QUIC. Packages selfsite and classsite build on it.
package group

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/multicast/sender"
)

// NoWait has ended, which makes a sender do what it can without waiting.
var NoWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// Config describes a replica or an initiator. Replica i is in group i/Size.
type Config struct {
	replica.Config
	Size int
	Name func(replica int) string       // as in its certificate
	Dial func() (net.PacketConn, error) // opens one more socket

	SnapshotEntries uint64 // as in [member.Config]

	// An initiator's limit on an attempt, and where it records what that read.
	Timeout time.Duration
	Sink    traffic.Sink
}

// Party is the life of a replica or an initiator: its goroutines and its connections.
type Party struct {
	Config
	Ctx  context.Context
	Stop context.CancelCauseFunc

	workers sync.WaitGroup
	prefix  string // of IDs: random, so that a restart uses none again
	serial  atomic.Uint64
}

// NewParty returns a party that lives no longer than ctx.
func NewParty(ctx context.Context, c Config) *Party {
	p := &Party{Config: c, prefix: rand.Text()[:8]}
	p.Ctx, p.Stop = context.WithCancelCause(ctx)
	return p
}

// Go runs work, which must end with the party.
func (p *Party) Go(work func()) { p.workers.Go(work) }

// NewID names a transaction.
func (p *Party) NewID() string { return p.prefix + strconv.FormatUint(p.serial.Add(1), 36) }

// Done is closed when the party has stopped.
func (p *Party) Done() <-chan struct{} { return p.Ctx.Done() }

// Err returns why it has.
func (p *Party) Err() error { return context.Cause(p.Ctx) }

// Close stops the party, its member and its senders.
func (p *Party) Close() error {
	p.Stop(errors.New("the party is closed"))
	p.workers.Wait()
	return nil
}

// Await waits until ready is closed.
func (p *Party) Await(ctx context.Context, ready <-chan struct{}) error {
	select {
	case <-ready:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-p.Done():
		return p.Err()
	}
}

// Connect waits until a group can be reached. Unlike in the product, followers get each
// message at once, since they act on it.
func (p *Party) Connect(group int, receive func(payloads [][]byte)) (*sender.Sender, error) {
	conn, err := p.Dial()
	if err != nil {
		return nil, err
	}
	s, err := sender.Connect(transport.Promptly(p.Ctx), sender.Config{
		Members: p.Addresses[group*p.Size:][:p.Size], Identity: p.Identity, PacketConn: conn, Receive: receive,
	})
	if err != nil {
		return nil, fmt.Errorf("group %d: %w", group+1, err)
	}
	p.Go(func() {
		<-p.Done()
		_ = s.Close() // never fails
	})
	return s, nil
}

// Join makes a replica a member of its group.
func Join[M any](p *Party, app func(*member.Member[M]) member.Application[M]) error {
	peers := map[string]string{}
	for i := range p.Size {
		i += p.Self / p.Size * p.Size
		peers[p.Name(i)] = p.Addresses[i]
	}
	m, err := member.Start(p.Ctx, member.Config{
		Name: p.Name(p.Self), Dir: p.Dir, Identity: p.Identity, PacketConn: p.Conn, Peers: peers,
		ElectionTimeout: p.Silence / 2, SnapshotEntries: p.SnapshotEntries, Logger: p.Logger,
	}, app)
	if err != nil {
		return err
	}
	p.Go(func() {
		select {
		case <-p.Done():
		case <-m.Done():
		}
		p.Stop(m.Close())
	})
	return nil
}
