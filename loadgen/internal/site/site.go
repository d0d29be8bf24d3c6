// Package site is the shell around the reference commit protocols. A [Site] is a
// participant or an initiator, built from the parts that optcommit itself uses:
//
//   - A kv store, with lending off. It is also the protocol's log, so records and
//     prepares share syncs, and a commit rides on a later one.
//   - One QUIC stream under mutual TLS to each peer. A frame holds what came while
//     the last was written. Messages to a peer that is away are dropped.
//
// A peer is suspected once its pings have stopped for a number of this site's own
// beats, so a stall of the whole machine accuses nobody. The branches of a suspected
// initiator are rolled back unless they have been asked to vote.
//
// One mutex guards the maps. It is never held in a call to a machine or the store.
package site

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/locks"
)

const (
	beat = transport.PingInterval
	// resendBeats is how often a machine gets a tick while nobody is suspected.
	resendBeats = 5
)

// Config describes a site.
type Config struct {
	Protocol protocol.Protocol
	Self     protocol.Site
	// Addresses has one for every site, and the first Participants are theirs.
	Addresses    []string
	Participants int
	Conn         net.PacketConn
	Identity     *certs.Identity // with the member role, since every site listens
	Path         string          // of the store

	Silence   time.Duration            // after which a peer is suspected
	Timeout   time.Duration            // of a branch's work, and of an initiator's wait
	OnRelease func(held time.Duration) // optional; see locks.Options
	// OnLastStep is [traffic.Sink.LastStep]. It is needed only with hints.
	OnLastStep func(traffic.LastStep)
}

// Site is a running site.
type Site struct {
	config   Config
	ctx      context.Context
	stop     context.CancelCauseFunc
	workers  sync.WaitGroup
	store    *kvstore.Store
	endpoint *transport.Endpoint
	peers    map[protocol.Site]*peer
	serial   atomic.Uint64 // of transactions and of log records

	ending  sync.Mutex  // held while a branch or a log record frees its locks
	logging atomic.Bool // it is a log record, whose hold time does not count

	mu        sync.Mutex
	working   map[protocol.Txn]*branch // until a machine takes them over
	active    map[protocol.Txn]*active
	known     map[protocol.Txn]protocol.State // logged states, and commits
	notes     map[protocol.Txn]protocol.State // not yet written
	suspected protocol.Set
}

// Start recovers a site's transactions, and starts it. ctx is its life, and may
// carry a boltfile.Disk. The site takes over c.Conn.
func Start(ctx context.Context, c Config) (*Site, error) {
	s := &Site{
		config:  c,
		peers:   map[protocol.Site]*peer{},
		working: map[protocol.Txn]*branch{},
		active:  map[protocol.Txn]*active{},
		known:   map[protocol.Txn]protocol.State{},
		notes:   map[protocol.Txn]protocol.State{},
	}
	s.serial.Store(rand.Uint64() >> 1) // so that a restart uses no name again
	options := kvstore.Options{Mode: locks.Off}
	if c.OnRelease != nil {
		options.OnRelease = func(held time.Duration) {
			if !s.logging.Load() {
				c.OnRelease(held)
			}
		}
	}
	var err error
	if s.store, err = kvstore.Open(ctx, c.Path, options); err != nil {
		return nil, errors.Join(err, c.Conn.Close())
	}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	s.endpoint = transport.NewEndpoint(c.Conn, c.Identity, s.resetKey())
	for i := range c.Addresses {
		if id := protocol.Site(i); id != c.Self && int(min(id, c.Self)) < c.Participants {
			s.peers[id] = &peer{site: s, id: id, met: make(chan struct{})}
		}
	}
	if err := errors.Join(s.recover(), s.endpoint.Listen()); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.connect()
	s.workers.Go(s.beat)
	return s, nil
}

// Ready waits until the site has been connected to each of its peers.
func (s *Site) Ready(ctx context.Context) error {
	for _, p := range s.peers {
		select {
		case <-p.met:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// Done is closed when the site has stopped.
func (s *Site) Done() <-chan struct{} { return s.ctx.Done() }

// Err returns why the site has stopped.
func (s *Site) Err() error { return context.Cause(s.ctx) }

// Close stops the site, and leaves its prepared branches for the next Start.
func (s *Site) Close() error {
	s.mu.Lock() // so that no worker is added after the wait has begun
	s.stop(errors.New("the site is closed"))
	s.mu.Unlock()
	s.endpoint.Close()
	s.workers.Wait()
	return s.store.Close()
}

// check stops the site on an error, and reports whether there was none.
func (s *Site) check(err error) bool {
	if err != nil {
		s.stop(err)
	}
	return err == nil
}

func (s *Site) beat() {
	ticker := time.NewTicker(beat)
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.store.Done():
			s.stop(s.store.Err())
		case now := <-ticker.C:
			var suspected protocol.Set
			for id, p := range s.peers {
				if time.Duration(p.silentBeats.Add(1)-1)*beat >= s.config.Silence {
					suspected |= protocol.Only(id)
				}
			}
			s.tick(suspected)
			s.abandon(func(t protocol.Txn, b *branch) bool { return suspected.Has(t.Initiator) || now.After(b.deadline) })
		}
	}
}
