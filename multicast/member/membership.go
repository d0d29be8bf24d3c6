package member

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// ErrNotLeader means that a change must be asked of the leader.
var ErrNotLeader = errors.New("this member is not the leader")

// await starts a change in Raft and waits for it, or for ctx.
func (m *Member[M]) await(ctx context.Context, start func() raft.Future) error {
	result := make(chan error, 1)
	m.mu.Lock()
	if m.ctx.Err() == nil {
		m.futures.Go(func() { result <- start().Error() })
	}
	m.mu.Unlock()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-m.ctx.Done():
		return errClosed
	case err := <-result:
		if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrLeadershipLost) ||
			errors.Is(err, raft.ErrLeadershipTransferInProgress) {
			return ErrNotLeader
		}
		return err
	}
}

// changeLimit is how long a change of the configuration waits for Raft to take it up.
const changeLimit = 2 * time.Second

// change is await for a change of the configuration. These take turns, so that each
// can rely on what it reads of the configuration.
func (m *Member[M]) change(ctx context.Context, start func() raft.Future) error {
	return m.await(ctx, func() raft.Future {
		m.changing <- struct{}{}
		defer func() { <-m.changing }()
		f := start()
		_ = f.Error() // waits; await reads it again
		return f
	})
}

func (s Status) find(name string) (Peer, bool) {
	i := slices.IndexFunc(s.Members, func(p Peer) bool { return p.Name == name })
	if i < 0 {
		return Peer{}, false
	}
	return s.Members[i], true
}

// consult returns the status once this member leads and check passes. It gives
// that a moment, because just after an election the leader has yet to catch up,
// and its news of the others is from when they had no leader.
func (m *Member[M]) consult(ctx context.Context, check func(Status) error) (Status, error) {
	for began := time.Now(); ; {
		status, err := m.Status(), ErrNotLeader
		if status.Leading {
			err = check(status)
		}
		if err == nil || status.Leader != status.Name ||
			time.Since(began) > 3*transport.PingInterval+m.config.ElectionTimeout ||
			!wait.Sleep(ctx, 5*time.Millisecond) {
			return status, err
		}
	}
}

// checkQuorum refuses a set of members whose ready voters are no majority.
func checkQuorum(members []Peer) error {
	voters, ready := 0, 0
	for _, p := range members {
		if p.Voter {
			voters++
			if p.Ready {
				ready++
			}
		}
	}
	if ready <= voters/2 {
		return fmt.Errorf("the change would lose the quorum: %d of %d voters would be ready", ready, voters)
	}
	return nil
}

// AddMember adds the running member at addr, waits until it has caught up, and
// only then gives it a vote. Repeating the call finishes one that was cut short,
// or records a member's new address.
func (m *Member[M]) AddMember(ctx context.Context, name, addr string) error {
	if err := errors.Join(names.Check(name), transport.CheckAddress(addr)); err != nil {
		return err
	}
	status := m.Status()
	if !status.Leading {
		return ErrNotLeader
	}
	w, err := m.peers.probe(ctx, name, addr, probePatience)
	if err != nil {
		return err
	}
	old, listed := status.find(name)
	ours := func(founder *wire.Server) bool { // by way of one, a wiped founder finds that it must join
		_, found := status.find(founder.Id)
		return found
	}
	switch {
	case w.Group != 0 && w.Group != status.Group:
		return fmt.Errorf("member %s belongs to another cluster, %016x: start it with an empty data directory, to join",
			name, w.Group)
	case listed && old.id != w.Member:
		return fmt.Errorf("member %s has a new data directory: remove it first, then add it", name)
	case !listed && w.Group != 0: // its log may be from before a recovery
		return fmt.Errorf("member %s has been in this cluster before: start it with an empty data directory, to join", name)
	case w.Group == 0 && len(w.Founders) > 0 && !slices.ContainsFunc(w.Founders, ours):
		return fmt.Errorf("member %s is waiting to found a cluster of its own: start it to join instead", name)
	case !listed && len(status.Members) >= maxMembers:
		return fmt.Errorf("the cluster has its limit of %d members", maxMembers)
	}
	id, address := raft.ServerID(w.Member), raftAddress(w.Member, addr)
	if err := m.change(ctx, func() raft.Future { return m.raft.AddNonvoter(id, address, 0, changeLimit) }); err != nil {
		return err
	}
	for {
		now := m.Status()
		if p, _ := now.find(name); p.Ready && p.Applied >= status.Applied {
			break
		}
		if now.Leader != now.Name {
			return ErrNotLeader
		}
		if !wait.Sleep(ctx, transport.PingInterval) {
			return fmt.Errorf("member %s has not caught up, and has no vote yet: %w", name, ctx.Err())
		}
	}
	return m.change(ctx, func() raft.Future { return m.raft.AddVoter(id, address, 0, changeLimit) })
}

// RemoveMember takes a member out of the group, unless that would lose the
// quorum. Asked to remove itself, the leader hands over and returns ErrNotLeader.
func (m *Member[M]) RemoveMember(ctx context.Context, name string) error {
	status, err := m.consult(ctx, func(s Status) error {
		return checkQuorum(slices.DeleteFunc(slices.Clone(s.Members), func(p Peer) bool { return p.Name == name }))
	})
	if err != nil {
		return err
	}
	p, listed := status.find(name)
	if !listed {
		return fmt.Errorf("no member is named %q", name)
	}
	if name == status.Name {
		if err := m.TransferLeadership(ctx, ""); err != nil {
			return err
		}
		return ErrNotLeader
	}
	return m.change(ctx, func() raft.Future { return m.raft.RemoveServer(raft.ServerID(p.id), 0, changeLimit) })
}
