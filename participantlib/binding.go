package participantlib

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// A store and a name are bound from both sides: the store keeps a label that
// names the cluster, and the cluster keeps the store's identity under the name.
func parseLabel(label string, wantCluster uint64, wantName string) (store uint64, err error) {
	l, err := txn.ParseLabel(label)
	if err != nil {
		return 0, err
	}
	cluster, name := l.Cluster, l.Participant
	switch {
	case cluster == wantCluster:
	case cluster == testCluster:
		return 0, fmt.Errorf("the store %w: a test with txtest opened it first, so use another one", ErrOtherCluster)
	case wantCluster == testCluster:
		return 0, fmt.Errorf("the store %w (%016x): give tests with txtest a store of their own", ErrOtherCluster, cluster)
	default:
		return 0, fmt.Errorf("the store %w (%016x, and this is %016x): was the cluster wiped, or is the address wrong?",
			ErrOtherCluster, cluster, wantCluster)
	}
	if name != wantName {
		return 0, fmt.Errorf("the store belongs to participant %.40q: use that name, or a store of your own "+
			"(in a shared SQL schema, another TablePrefix)", name)
	}
	return l.Store, nil
}

// identify reads the store's identity from its label, which a new store is given.
func (p *participant) identify(ctx context.Context, label func(context.Context, string) (string, error)) error {
	c := p.client
	cluster := c.cluster
	if c.rig != nil {
		cluster = testCluster
	}
	text, err := label(ctx, txn.Label{Cluster: cluster, Store: rand.Uint64(), Participant: p.name}.String())
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p.store, err = parseLabel(text, cluster, p.name)
	return err
}

func (p *participant) binding() *txn.Command {
	return &txn.Command{Op: txn.OpBind, Participant: p.name, Store: p.store}
}

func (p *participant) bind(ctx context.Context) error {
	c := p.client
	err := c.sender.Ready(ctx)
	if err == nil {
		err = c.deliver(ctx, p.binding())
	}
	for err == nil {
		c.mu.Lock()
		p.subscribeLocked()
		c.mu.Unlock()
		select {
		case <-ctx.Done():
			err = ctx.Err()
		case <-time.After(askAgain):
		case <-p.wake:
			if b := p.takeStanding().GetBinding(); b != wire.Binding_BINDING_NONE {
				return refusal(b)
			}
		}
	}
	return fmt.Errorf("the cluster has not answered: %w", err)
}

func refusal(b wire.Binding) error {
	switch b {
	case wire.Binding_BINDING_NONE, wire.Binding_BINDING_BOUND:
		return nil
	case wire.Binding_BINDING_OTHER_STORE:
		return fmt.Errorf("%w: it belongs to another store, so check that this is the right file, database and schema; "+
			"only if that store is permanently lost, free the name with %q", ErrNameTaken, "commitsrv participant retire")
	case wire.Binding_BINDING_RETIRED:
		return fmt.Errorf("%w, and is permanently %w", ErrRetired, ErrClosed)
	default:
		return fmt.Errorf("the cluster has its limit of participants (%v)", b)
	}
}
