package host

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// startParticipant is given the client of this host's initiator, if it has one.
func (h *Host) startParticipant(p int, initiator *participantlib.Client) (err error) {
	client := initiator
	if client == nil || h.site.Settings.Delay > 0 {
		if client, err = h.connect(workload.StoreName(p)); err != nil {
			return err
		}
	}
	s, err := h.open(p, client)
	if err != nil {
		return fmt.Errorf("open %s: %w", workload.StoreName(p), err)
	}
	h.onClose(s.Close)
	h.stores[p] = s

	g := &Guest{ctx: h.ctx, client: client, store: s}
	switch initiator {
	case nil:
		return listen(socketPath(p), g)
	case client:
		h.runner.reach[p] = s.Work
	default:
		h.runner.reach[p] = h.remote(g.serve)
	}
	return nil
}

// ParticipantName is a participant's name in the cluster.
func (s Site) ParticipantName(p int) string { return fmt.Sprintf("loadgen_%s_%d", s.Tag, p+1) }

func (h *Host) open(p int, c *participantlib.Client) (store.Store, error) {
	s, name := h.site.Settings, h.site.ParticipantName(p)
	if s.Name == "null" {
		return store.OpenNull(h.ctx, c, name)
	}
	if db, ok := h.site.Databases[p]; ok {
		return db.Open(h.ctx, c)
	}
	mode := locks.Off
	if s.Mode != settings.Baseline {
		var err error
		if mode, err = locks.ParseMode(s.Mode); err != nil {
			return nil, err
		}
	}
	path := filepath.Join(h.site.Dir, workload.StoreName(p)+".db")
	options := kv.Options{Mode: mode, MaxDepth: s.MaxDepth}
	if s.Timed(p) {
		options.OnRelease = h.env.Meter.Hold.Add
	}
	opened, err := kv.Open(h.ctx, c, name, path, options)
	if err != nil {
		return nil, err
	}
	h.watch(workload.StoreName(p), opened.Done(), opened.Err)
	return store.KV{Store: opened}, nil
}

// InDoubt counts the prepared branches of each of the host's stores.
func (h *Host) InDoubt(_ None, counts *map[string]int) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for p, s := range h.stores {
		n, err := s.InDoubt(h.ctx)
		if err != nil {
			return err
		}
		(*counts)[workload.StoreName(p)] = n
	}
	return nil
}

// Rows returns the committed state of each of the host's stores.
func (h *Host) Rows(_ None, rows *map[string][]store.Row) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for p, s := range h.stores {
		found, err := s.Rows(h.ctx)
		if err != nil {
			return err
		}
		(*rows)[workload.StoreName(p)] = found
	}
	return nil
}

// Request asks a participant in another process to do its step.
type Request struct {
	Token string
	Ops   []workload.Op
}

// Reply answers a [Request]. A failure that dooms the branch is in the receipt.
type Reply struct {
	Receipt string
	Saw     []string
	Error   string
}

// Guest serves a store to initiators that have a client of their own.
type Guest struct {
	ctx    context.Context
	client *participantlib.Client
	store  store.Store
}

// Work is the net/rpc form of serve.
func (g *Guest) Work(r Request, reply *Reply) (err error) {
	*reply, err = g.serve(g.ctx, r)
	return err
}

func (g *Guest) serve(ctx context.Context, r Request) (Reply, error) {
	tx, err := g.client.JoinWith(ctx, r.Token, participantlib.JoinOptions{})
	if err != nil {
		return Reply{}, err
	}
	var reply Reply
	if reply.Saw, err = g.store.Work(ctx, tx, r.Ops); err != nil {
		reply.Error = err.Error()
	}
	reply.Receipt = tx.Receipt()
	return reply, nil
}

// remote reaches a participant by one delayed round trip, with the token going
// out and the receipt coming back.
func (h *Host) remote(call func(context.Context, Request) (Reply, error)) reach {
	return func(ctx context.Context, tx *participantlib.Tx, ops []workload.Op) ([]string, error) {
		token, err := tx.Token()
		if err != nil {
			return nil, err
		}
		var reply Reply
		err = h.net.Call(ctx, func() (err error) {
			reply, err = call(ctx, Request{token, ops})
			return err
		})
		if err == nil {
			err = tx.AddReceipt(reply.Receipt)
		}
		if err == nil && reply.Error != "" {
			err = errors.New(reply.Error)
		}
		return reply.Saw, err
	}
}
