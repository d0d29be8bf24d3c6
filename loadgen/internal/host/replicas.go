package host

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/replica/pulsesite"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// design starts one replica of the run's mode.
func (h *Host) design(c replica.Config) (replica.Site, error) {
	s := h.site.Settings
	if s.OnMulticast() {
		return h.startInGroup(c)
	}
	return pulsesite.Start(h.ctx, c, s.Topology, s.ReplicaWeights())
}

type submit = func(context.Context, replica.Txn) (replica.Reply, error)

// initiate returns the protocol of the initiator that is site i.
func (h *Host) initiate(i int, calls []submit) (traffic.Protocol, error) {
	s := h.site.Settings
	if s.OnMulticast() {
		return h.connectToGroups(i)
	}
	first := s.Clients * (i - s.StoreCount()) / s.InitiatorCount()
	return replica.NewInitiator(s.Replicas, first, h.env.Sink,
		func(ctx context.Context, to int, t replica.Txn) (reply replica.Reply, err error) {
			err = h.net.Call(ctx, func() (err error) {
				reply, err = calls[to](ctx, t)
				return err
			})
			return reply, err
		}), nil
}

// startReplicas starts the parties of a design that runs on package replica.
func (h *Host) startReplicas(a Assignment) (err error) {
	timeout := time.Duration(a.Settings.Timeout)
	calls := make([]submit, a.Settings.StoreCount())
	for i := range calls {
		calls[i] = (&line[replica.Txn, replica.Reply]{path: socketPath(i), timeout: timeout}).call
	}
	var started []replica.Site
	for _, i := range a.Participants {
		r, err := h.startReplica(i)
		if err != nil {
			return fmt.Errorf("start %s: %w", workload.StoreName(i), err)
		}
		started = append(started, r)
		callee, ok := r.(replica.Replica)
		if !ok { // its initiators reach it over the network
			continue
		}
		g := &ReplicaGuest{h.ctx, callee, timeout}
		if calls[i] = g.serve; !a.Initiator {
			if err := listen(socketPath(i), g); err != nil {
				return err
			}
		}
	}
	for _, r := range started {
		if err := r.Ready(h.ctx); err != nil {
			return err
		}
	}
	if a.Initiator {
		h.protocol, err = h.initiate(a.Sites[len(a.Sites)-1], calls)
	}
	return err
}

// siteConfig describes a replica, but for its data, or an initiator.
func (h *Host) siteConfig(i int) (replica.Config, error) {
	identity, err := h.identity(MemberName(i))
	if err != nil {
		return replica.Config{}, err
	}
	udp, err := h.env.Socket(i)
	if err != nil {
		return replica.Config{}, err
	}
	h.closeSocket(udp)
	s, name := h.site.Settings, fmt.Sprint("site", i+1)
	return replica.Config{
		Self: i, Addresses: h.site.Addresses(), Replicas: s.StoreCount(), Conn: h.net.Attach(udp), Identity: identity,
		Dir: filepath.Join(h.site.Dir, name), Silence: s.Silence(), Meter: h.env.Meter, Logger: h.logger(name),
	}, nil
}

func (h *Host) startReplica(i int) (replica.Site, error) {
	c, err := h.siteConfig(i)
	if err != nil {
		return nil, err
	}
	name := workload.StoreName(i)
	if c.Data, err = replica.OpenData(h.ctx, filepath.Join(h.site.Dir, name+".db")); err != nil {
		return nil, err
	}
	h.onClose(c.Data.Close)
	h.watch(name, c.Data.Done(), c.Data.Err)
	r, err := h.design(c)
	if err != nil {
		return nil, err
	}
	h.onClose(r.Close)
	h.watch(name, r.Done(), r.Err)
	h.stores[i] = auditedReplica{r, c.Data}
	return r, nil
}

// ReplicaGuest serves a replica to initiators.
type ReplicaGuest struct {
	ctx     context.Context
	replica replica.Replica
	timeout time.Duration
}

// Work is the net/rpc form of serve.
func (g *ReplicaGuest) Work(t replica.Txn, reply *replica.Reply) (err error) {
	*reply, err = g.serve(g.ctx, t)
	return err
}

func (g *ReplicaGuest) serve(ctx context.Context, t replica.Txn) (replica.Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	return replica.Serve(ctx, g.replica, t)
}

type auditedReplica struct {
	replica.Site
	data *replica.Data
}

func (r auditedReplica) Rows(context.Context) ([]store.Row, error) { return r.data.Rows(), nil }
func (r auditedReplica) InDoubt(context.Context) (int, error)      { return r.Status().Pending, r.Err() }

// replicaStates is Members for a run with replicas. Faults that are meant for the
// leader affect that of the first group.
func (h *Host) replicaStates(digest bool, states *[]MemberState) error {
	for _, i := range slices.Sorted(maps.Keys(h.stores)) {
		group := i / h.site.Settings.Replicas
		state := MemberState{Member: checker.Member{Name: workload.StoreName(i), Group: group}}
		if r, ok := h.stores[i].(auditedReplica); ok {
			status := r.Status()
			state.Applied, state.Leading, state.Term = r.data.Applied(), status.Leading && group == 0, status.Term
		}
		if digest {
			rows, err := h.stores[i].Rows(h.ctx)
			if err != nil {
				return err
			}
			sum := sha256.New()
			fmt.Fprint(sum, rows)
			state.Digest = fmt.Sprintf("%.8x", sum.Sum(nil))
		}
		*states = append(*states, state)
	}
	return nil
}

// Recall returns what some transactions read, if they have committed, from the journal
// of each of the host's replicas that is the first of its group.
func (h *Host) Recall(ids map[string]bool, reads *[]traffic.LastStep) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	size := h.site.Settings.Replicas
	for i, s := range h.stores {
		if r, ok := s.(auditedReplica); ok && i%size == 0 {
			err := r.data.Journal(0, func(e replica.Effects) bool {
				if ids[e.ID] {
					*reads = append(*reads, replica.Reads(i/size, e.Txn, e.Saw))
				}
				return true
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}
