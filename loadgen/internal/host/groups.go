package host

import (
	"net"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/replica/classsite"
	"github.com/optcommit/optcommit/loadgen/internal/replica/group"
	"github.com/optcommit/optcommit/loadgen/internal/replica/selfsite"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

func (h *Host) groupConfig(c replica.Config) group.Config {
	s := h.site.Settings
	return group.Config{
		Config: c, Size: s.Replicas, Name: MemberName, Timeout: time.Duration(s.Timeout), Sink: h.env.Sink,
		Dial: func() (net.PacketConn, error) {
			udp, err := network.Listen()
			if err != nil {
				return nil, err
			}
			return h.net.AttachAs(udp, c.Self < c.Replicas), nil
		},
	}
}

// startInGroup starts a replica of a design that runs on the multicast.
func (h *Host) startInGroup(c replica.Config) (replica.Site, error) {
	s := h.site.Settings
	if s.Mode == settings.SelfCommit {
		return selfsite.Start(h.ctx, h.groupConfig(c), s.Timed(c.Self/s.Replicas))
	}
	return classsite.Start(h.ctx, h.groupConfig(c), classsite.Options{
		Work: time.Duration(s.Work), Pessimistic: s.Pessimistic, After: h.net.After,
		Reorder: !s.NoReorder && s.Work > 0, // otherwise there is no work to save
	})
}

// groupInitiator is that of such a design.
type groupInitiator interface {
	traffic.Protocol
	Done() <-chan struct{}
	Err() error
	Close() error
}

func (h *Host) connectToGroups(i int) (traffic.Protocol, error) {
	c, err := h.siteConfig(i)
	if err != nil {
		return nil, err
	}
	var in groupInitiator
	if h.site.Settings.Mode == settings.SelfCommit {
		in, err = selfsite.Connect(h.ctx, h.groupConfig(c))
	} else {
		in, err = classsite.Connect(h.ctx, h.groupConfig(c))
	}
	if err != nil {
		return nil, err
	}
	h.onClose(in.Close)
	h.watch("an initiator", in.Done(), in.Err)
	return in, nil
}
