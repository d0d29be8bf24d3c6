// Package pulsesite runs a [pulse.Node] on the links and the disk of package replica.
// One goroutine has the node to itself, and another waits for syncs.
package pulsesite

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/pulse"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
)

// The names of the counters.
const (
	Messages = "link_messages" // of all kinds, on all links
	Pulses   = "pulses"
)

// maxPending bounds the actions that wait at a node, whose clients may have given up.
const maxPending = 1 << 17

// Site is a [replica.Replica].
type Site struct {
	self       protocol.Site
	data       *replica.Data
	mesh       *replica.Mesh
	neighbours int
	ctx        context.Context
	stop       context.CancelCauseFunc
	workers    sync.WaitGroup

	messages, pulses *atomic.Int64

	requests chan request
	ready    chan struct{} // closed when it is first in a primary with all its links up
	status   atomic.Pointer[replica.Status]

	forced, synced      atomic.Uint64 // the node's last force, and the last that is durable
	mustSync, hasSynced wait.Signal

	// The node's goroutine has these to itself.
	node    *pulse.Node
	links   map[protocol.Site]*link
	waiting map[uint64]chan<- []string // clients, by the serial of their action
}

type request struct {
	body []byte
	saw  chan<- []string // closed if the action is refused
}

// Start recovers a node and starts it. There is a weight for each replica.
func Start(ctx context.Context, c replica.Config, topology pulse.Topology, weights []int) (*Site, error) {
	disk, err := load(c.Data)
	if err != nil {
		return nil, errors.Join(err, c.Conn.Close())
	}
	neighbours := topology.Neighbours(c.Self, c.Replicas)
	s := &Site{
		self: protocol.Site(c.Self), data: c.Data, neighbours: len(neighbours),
		messages: c.Meter.Counter(Messages), pulses: c.Meter.Counter(Pulses),
		requests: make(chan request, 1024), ready: make(chan struct{}),
		mustSync: wait.NewSignal(), hasSynced: wait.NewSignal(),
		links: map[protocol.Site]*link{}, waiting: map[uint64]chan<- []string{},
	}
	if s.mesh, err = replica.Join(ctx, c, neighbours); err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	var first pulse.Output
	s.node, first = pulse.Start(s.self, weights, disk)
	s.publish()
	s.workers.Go(func() { s.stop(s.run(first)) })
	s.workers.Go(s.sync)
	return s, nil
}

// Ready implements [replica.Replica].
func (s *Site) Ready(ctx context.Context) error {
	select {
	case <-s.ready:
		return nil
	case <-s.Done():
		return s.Err()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Submit implements [replica.Replica]. In a minority it waits.
func (s *Site) Submit(ctx context.Context, t replica.Txn) ([]string, error) {
	answer := make(chan []string, 1)
	for r, requests := (request{t.Encode(), answer}), s.requests; ; requests = nil {
		select {
		case requests <- r:
		case saw, taken := <-answer:
			if !taken {
				return nil, replica.ErrRefused
			}
			return saw, nil
		case <-s.Done():
			return nil, s.Err()
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// Status implements [replica.Replica]. The root leads.
func (s *Site) Status() replica.Status { return *s.status.Load() }

// Done implements [replica.Replica].
func (s *Site) Done() <-chan struct{} { return s.ctx.Done() }

// Err implements [replica.Replica].
func (s *Site) Err() error { return context.Cause(s.ctx) }

// Close implements [replica.Replica].
func (s *Site) Close() error {
	s.stop(errors.New("the replica is closed"))
	s.workers.Wait()
	s.mesh.Close()
	return nil
}

func (s *Site) run(first pulse.Output) error {
	err := s.perform(first)
	for err == nil {
		s.publish()
		select {
		case e := <-s.mesh.Events():
			err = s.hear(e)
		case r := <-s.requests:
			err = s.accept(r)
		case <-s.hasSynced:
			err = s.perform(s.node.Synced(s.synced.Load()))
		case <-s.Done():
			err = s.Err()
		}
	}
	return err
}

func (s *Site) publish() {
	s.status.Store(&replica.Status{Leading: s.node.Leading(), Term: s.node.Primary(), Pending: s.node.Pending()})
	select {
	case <-s.ready:
	default:
		if s.node.Running() && len(s.links) == s.neighbours {
			close(s.ready)
		}
	}
}

func (s *Site) accept(r request) error {
	if s.node.Pending() >= maxPending {
		close(r.saw)
		return nil
	}
	serial, out := s.node.Submit(r.body)
	s.waiting[serial] = r.saw
	return s.perform(out)
}

func (s *Site) hear(e replica.Event) error {
	peer := protocol.Site(e.Link.Peer)
	switch e.Kind {
	case replica.Up:
		s.links[peer] = newLink(e.Link)
		return s.perform(s.node.LinkUp(peer))
	case replica.Down:
		delete(s.links, peer)
		return s.perform(s.node.LinkDown(peer))
	default:
		return s.links[peer].receive(e.Messages, func(m pulse.Message) error { return s.perform(s.node.Receive(peer, m)) })
	}
}

func (s *Site) perform(out pulse.Output) (err error) {
	for _, a := range out.Commits {
		if err := s.commit(a); err != nil {
			return err
		}
	}
	if err := s.save(out.Save, out.Record); err != nil {
		return err
	}
	if out.Force != 0 {
		s.forced.Store(out.Force)
		s.mustSync.Raise()
	}
	for _, m := range out.Sends {
		if m.Kind == pulse.Reconcile {
			m.Actions, err = s.commitsFrom(m.Committed)
		}
		if err = errors.Join(err, s.links[m.To].send(m.Message)); err != nil {
			return err
		}
	}
	s.messages.Add(int64(len(out.Sends)))
	s.pulses.Add(int64(out.Pulses))
	return nil
}

func (s *Site) sync() {
	for s.mustSync.Await(s.ctx) {
		force := s.forced.Load()
		if err := s.data.Sync(s.ctx); err != nil {
			s.stop(err)
			return
		}
		s.synced.Store(force)
		s.hasSynced.Raise()
	}
}
