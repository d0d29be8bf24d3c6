package rig

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/host"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
)

func (r *rig) Parties(ctx context.Context, role faults.Role) (names []string, err error) {
	if s := r.env.Settings; s.Reference() && !s.OnReplicas() { // the initiator coordinates, and the participants follow
		role = cmp.Or(map[faults.Role]faults.Role{
			faults.Leader: faults.Initiator, faults.Follower: faults.Participant,
		}[role], role)
	}
	var leader string
	if role == faults.Leader || role == faults.Follower {
		if leader, err = r.leader(ctx); err != nil {
			return nil, err
		}
	}
	for _, n := range r.nodes {
		has := map[faults.Role]bool{
			faults.Leader:      n.name == leader,
			faults.Follower:    n.isMember() && n.name != leader,
			faults.Participant: n.isParticipant(),
			faults.Initiator:   n.isInitiator(),
			faults.Everybody:   n.name != idleNode,
		}
		if has[role] {
			names = append(names, n.name)
		}
	}
	if role == faults.Database || role == faults.Everybody {
		for _, d := range r.databases {
			names = append(names, d.name)
		}
	}
	return names, nil
}

// leader waits until exactly one member says that it leads.
func (r *rig) leader(ctx context.Context) (string, error) {
	for {
		states, err := r.memberStates(ctx, false)
		if err != nil {
			return "", err
		}
		if states = slices.DeleteFunc(states, func(s host.MemberState) bool { return !s.Leading }); len(states) == 1 {
			return states[0].Name, nil
		}
		if err := faults.Sleep(ctx, 10*time.Millisecond); err != nil {
			return "", fmt.Errorf("there is no leader: %w", err)
		}
	}
}

func (r *rig) named(names ...string) []*node {
	return only(r.nodes, func(n *node) bool { return slices.Contains(names, n.name) })
}

func (r *rig) Kill(names []string) error {
	var children []*proc.Child
	for _, n := range r.named(names...) {
		children = append(children, n.child)
	}
	proc.Kill(children...)
	for _, d := range r.databases {
		if slices.Contains(names, d.name) {
			d.server.Crash()
		}
	}
	return nil
}

func (r *rig) Restart(ctx context.Context, names []string) error {
	for _, d := range r.databases {
		if slices.Contains(names, d.name) {
			if err := d.server.Restart(ctx); err != nil {
				return err
			}
		}
	}
	nodes := r.named(names...)
	if err := r.launch(ctx, nodes); err != nil {
		return err
	}
	return drive(ctx, nodes)
}

func (r *rig) Freeze(name string, frozen bool) error { return r.named(name)[0].child.Freeze(frozen) }

// Filter leaves database servers alone: their traffic is TCP.
func (r *rig) Filter(ctx context.Context, name string, f network.Filter) (err error) {
	for _, n := range r.named(name) {
		_, err = call[host.None](ctx, n, "Filter", f)
	}
	return err
}
