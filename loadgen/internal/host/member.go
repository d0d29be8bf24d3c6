package host

import (
	"fmt"
	"net"
	"path/filepath"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/network"
)

type member struct {
	name   string
	server *commitserver.Server
}

func (h *Host) startMembers(members []int) error {
	peers := map[string]string{}
	for i, addr := range h.site.Addresses() {
		peers[MemberName(i)] = addr
	}
	for _, i := range members {
		name := MemberName(i)
		identity, err := h.identity(name)
		if err != nil {
			return err
		}
		udp, err := h.env.Socket(i)
		if err != nil {
			return err
		}
		h.closeSocket(udp)
		server, err := commitserver.Start(h.ctx, commitserver.Config{
			Name:            name,
			Dir:             filepath.Join(h.site.Dir, name),
			PacketConn:      h.overhear(name, h.net.Attach(udp)),
			Advertise:       peers[name],
			Peers:           peers,
			Identity:        identity,
			Logger:          h.logger(name),
			ElectionTimeout: time.Duration(h.site.Settings.ElectionTimeout),
			Retention:       time.Duration(h.site.Settings.Retention),
		})
		if err != nil {
			return fmt.Errorf("start %s: %w", name, err)
		}
		h.onClose(server.Close)
		h.watch(name, server.Done(), server.Err)
		h.members = append(h.members, member{name, server})
	}
	for _, m := range h.members {
		if err := m.server.Ready(h.ctx); err != nil {
			return fmt.Errorf("start %s: %w", m.name, err)
		}
	}
	return nil
}

// overhear has all that a member says recorded, in a run with faults. Other runs
// measure speed, and "null" keeps no history to judge the answers by.
func (h *Host) overhear(name string, conn net.PacketConn) net.PacketConn {
	if s := h.site.Settings; len(s.Faults) == 0 || s.Name == "null" {
		return conn
	}
	return network.Tap(conn, func(payload []byte) {
		if answers := checker.Overhear(name, measure.Now(), payload); answers != nil {
			h.env.Sink.Said(answers)
		}
	})
}

// MemberState is what a member says of itself.
type MemberState struct {
	checker.Member
	Leading bool
	Term    uint64
}

// Members reports on the host's members. A digest reads the whole state.
func (h *Host) Members(digest bool, states *[]MemberState) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.site.Settings.Replicas > 0 {
		return h.replicaStates(digest, states)
	}
	for _, m := range h.members {
		s := m.server.Status()
		state := MemberState{checker.Member{Name: m.name}, s.Leading, s.Term}
		if digest {
			state.Applied, state.Digest = m.server.Digest()
		}
		*states = append(*states, state)
	}
	return nil
}
