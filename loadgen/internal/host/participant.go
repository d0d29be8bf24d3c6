package host

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/sqlite"
)

// startParticipant is given the client of this host's initiator, if it has one.
func (h *Host) startParticipant(p int, initiator *participantlib.Client) (err error) {
	client := initiator
	if s := h.site.Settings; client == nil || s.Delay > 0 || s.Tokens {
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

	g := &Guest{ctx: h.ctx, client: client, store: s, sink: h.env.Sink}
	switch initiator {
	case nil:
		return listen(socketPath(p), g)
	case client:
		h.runner.reach[p] = local(s)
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
	if s.Store == settings.SQLite {
		opened, err := store.OpenSQLite(h.ctx, c, name, path,
			sqlite.Options{Mode: mode, MaxDepth: s.MaxDepth, OnRelease: options.OnRelease})
		if err != nil {
			return nil, err
		}
		h.watch(workload.StoreName(p), opened.Done(), opened.Err)
		return opened, nil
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
	Step  workload.Step
	Last  bool // the token has that hint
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
	sink   traffic.Sink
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
	saw, failure := g.store.Work(ctx, tx, r.Step.Ops, false)
	if failure != nil {
		return Reply{Receipt: tx.Receipt(), Error: failure.Error()}, nil //nolint:nilerr // the receipt must go back
	}
	if r.Last && len(saw) > 0 {
		g.sink.LastStep(traffic.LastStep{ID: tx.ID().String(), Step: r.Step, Saw: saw})
	}
	return Reply{Receipt: tx.SuccessReceipt(), Saw: saw}, nil
}

// local reaches a store that shares the initiator's client. Commit follows its last
// step at once, so that needs no hint.
func local(s store.Store) reach {
	return func(ctx context.Context, a *attempt, step workload.Step, hint participantlib.Hint) ([]string, error) {
		return s.Work(ctx, a.tx, step.Ops, hint == participantlib.DoneHere)
	}
}

// remote reaches a participant by one delayed round trip, with the token going
// out and the receipt coming back.
func (h *Host) remote(call func(context.Context, Request) (Reply, error)) reach {
	return func(ctx context.Context, a *attempt, step workload.Step, hint participantlib.Hint) ([]string, error) {
		token, err := a.tx.TokenWith(hint)
		if err != nil {
			return nil, err
		}
		last := hint == participantlib.Last
		if last {
			a.ask(step.Ops)
		}
		var reply Reply
		err = h.net.Call(ctx, func() (err error) {
			reply, err = call(ctx, Request{token, step, last})
			return err
		})
		if err == nil {
			err = a.tx.AddReceipt(reply.Receipt)
		}
		if err == nil && reply.Error != "" {
			err = errors.New(reply.Error)
		}
		return reply.Saw, err
	}
}
