package member

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
)

// TransferLeadership hands over to the named voter or, given "", to the ready
// one that is most up to date. It returns nil only once that member leads.
func (m *Member[M]) TransferLeadership(ctx context.Context, name string) error {
	for try := 1; ; try++ {
		var target Peer
		// Raft takes no entries while it waits for the target, which for a dead
		// one is seconds. So the target must first show that it is alive.
		began := time.Now()
		status, err := m.consult(ctx, func(s Status) (err error) {
			if target, err = s.successor(name); err == nil && target.heard.Before(began) {
				err = fmt.Errorf("member %s has fallen silent", target.Name)
			}
			return err
		})
		if err != nil || target.Name == status.Name {
			return err
		}
		// Raft allows one election timeout, which a stall on either side can use up.
		if err = m.handOver(ctx, target); err == nil || try == 3 || ctx.Err() != nil || m.raft.State() != raft.Leader {
			return err
		}
	}
}

// successor chooses for Raft, whose own choice could be a dead member.
func (s Status) successor(name string) (target Peer, err error) {
	for _, p := range s.Members {
		alive := p.Ready && time.Since(p.heard) < 2*transport.PingInterval
		if p.Voter && alive && (name == p.Name || name == "" && p.Name != s.Name) && p.Applied >= target.Applied {
			target = p
		}
	}
	if target.Name == "" && name == "" {
		err = errors.New("no other voter is ready to lead")
	} else if target.Name == "" {
		err = fmt.Errorf("%q is not a voter that is ready to lead", name)
	}
	return target, err
}

func (m *Member[M]) handOver(ctx context.Context, target Peer) error {
	err := m.await(ctx, func() raft.Future {
		return m.raft.LeadershipTransferToServer(raft.ServerID(target.id), raftAddress(target.id, target.Address))
	})
	// Raft reports success on any loss of leadership, so see who won.
	for began := time.Now(); err == nil; {
		_, leader := m.raft.LeaderWithID()
		switch {
		case string(leader) == target.id:
			return nil
		case time.Since(began) > 5*m.config.ElectionTimeout:
			err = fmt.Errorf("the leader is %q", nameOf(string(leader)))
		case !wait.Sleep(ctx, 2*time.Millisecond):
			err = ctx.Err()
		}
	}
	return fmt.Errorf("hand over to %s: %w", target.Name, err)
}
