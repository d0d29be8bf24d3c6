package host

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/site"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// startSites starts the parties of a reference protocol. Calls reach participants
// by the same paths as under optcommit.
func (h *Host) startSites(a Assignment) error {
	s := a.Settings
	if s.OnReplicas() {
		return h.startReplicas(a)
	}
	calls := make([]func(context.Context, site.Request) (site.Reply, error), s.StoreCount())
	for p := range calls {
		calls[p] = (&line[site.Request, site.Reply]{path: socketPath(p), timeout: time.Duration(s.Timeout)}).call
	}
	var started []*site.Site
	for _, i := range a.Sites {
		st, err := h.startSite(i)
		if err != nil {
			return fmt.Errorf("start site %d: %w", i, err)
		}
		started = append(started, st)
		if !slices.Contains(a.Participants, i) {
			h.protocol = site.Initiator{
				Site:   st,
				Hints:  s.EarlyPrepare,
				Copies: s.Replicas > 0,
				Call: func(ctx context.Context, p int, r site.Request) (reply site.Reply, err error) {
					err = h.net.Call(ctx, func() (err error) {
						reply, err = calls[p](ctx, r)
						return err
					})
					return reply, err
				},
			}
			continue
		}
		h.stores[i], calls[i] = store.Engine{Store: st.Store()}, st.Work
		if !a.Initiator {
			if err := listen(socketPath(i), &SiteGuest{h.ctx, st}); err != nil {
				return err
			}
		}
	}
	for _, st := range started {
		if err := st.Ready(h.ctx); err != nil {
			return err
		}
	}
	return nil
}

func (h *Host) startSite(i int) (*site.Site, error) {
	s := h.site.Settings
	identity, err := h.identity(MemberName(i))
	if err != nil {
		return nil, err
	}
	udp, err := h.env.Socket(i)
	if err != nil {
		return nil, err
	}
	name := fmt.Sprint("initiator", i-s.StoreCount()+1)
	config := site.Config{
		Protocol:     s.Protocol(),
		Self:         protocol.Site(i),
		Addresses:    h.site.Addresses(),
		Participants: s.StoreCount(),
		Conn:         h.net.Attach(udp),
		Identity:     identity,
		Silence:      s.Silence(),
		Timeout:      time.Duration(s.Timeout),
		OnLastStep:   h.env.Sink.LastStep,
	}
	if i < s.StoreCount() {
		if name = workload.StoreName(i); s.Timed(i) {
			config.OnRelease = h.env.Meter.Hold.Add
		}
	}
	config.Path = filepath.Join(h.site.Dir, name+".db")
	st, err := site.Start(h.ctx, config)
	if err != nil {
		return nil, err
	}
	h.onClose(st.Close)
	h.watch(name, st.Done(), st.Err)
	return st, nil
}

// SiteGuest is a [Guest] under a reference protocol.
type SiteGuest struct {
	ctx  context.Context
	site *site.Site
}

// Work is the net/rpc form of the site's.
func (g *SiteGuest) Work(r site.Request, reply *site.Reply) (err error) {
	*reply, err = g.site.Work(g.ctx, r)
	return err
}
