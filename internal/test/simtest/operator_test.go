package simtest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/admin"
)

// operator changes the membership while faults strike. It repeats each request
// until it has succeeded, as the manual says.
type operator struct {
	*world
	ctx   context.Context
	rng   *rand.Rand
	added int
}

// operate makes some changes, and returns the error of one that ctx cut short.
func (w *world) operate(ctx context.Context, rng *rand.Rand) (err error) {
	o := &operator{world: w, ctx: ctx, rng: rng}
	for n := 1 + rng.IntN(2); n > 0 && err == nil; n-- {
		sleep(ctx, between(rng, 0, time.Second))
		members, old := len(w.members()), pick(rng, w.leader(), pick(rng, w.members()...))
		switch kind := rng.IntN(3); {
		case members < 3 || kind == 0 && members < 5:
			o.added++
			err = o.add(fmt.Sprint("n", o.added))
		case kind == 1:
			err = o.remove(old)
		default: // its successor has the same name, at another address
			if err = o.remove(old); err == nil {
				err = o.add(old.name)
			}
		}
	}
	return err
}

// join starts a member with an empty directory, in place of old if that is not nil.
func (o *operator) join(name string, old *machine) *machine {
	m := o.newMachine(name, certs.RoleMember, o.bootMember)
	o.setCluster(append(except(o.members(), old), m))
	m.start()
	return m
}

func (o *operator) add(name string) error {
	m := o.join(name, nil)
	return o.insist("add "+name, func(ctx context.Context, c *admin.Client) error {
		err := c.AddMember(ctx, name, m.addr)
		switch text := fmt.Sprint(err); { // each of these follows a change that was lost with its leader
		case strings.Contains(text, "remove it first"):
			_ = c.RemoveMember(ctx, name)
		case strings.Contains(text, "start it with an empty data directory"):
			m.scrap()
			m = o.join(name, m)
		}
		return err
	})
}

// remove leaves the member running for a while, to answer from its stale state.
func (o *operator) remove(m *machine) error {
	m.mayStop.Store(true)
	err := o.insist("remove "+m.name, func(ctx context.Context, c *admin.Client) error {
		if err := c.RemoveMember(ctx, m.name); err != nil && !strings.Contains(err.Error(), "no member is named") {
			return err
		}
		return nil
	})
	o.setCluster(except(o.members(), m))
	linger := between(o.rng, 0, 3*time.Second)
	o.machines.Go(func() {
		sleep(o.world.ctx, linger)
		m.scrap()
	})
	return err
}

func (o *operator) setCluster(members []*machine) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.cluster = members
}

func (o *operator) insist(what string, request func(context.Context, *admin.Client) error) error {
	o.t.Logf("%v: the operator asks to %s", o.now(), what)
	c, err := admin.NewClient(admin.Config{
		Members: addresses(o.members()), Identity: o.identity(certs.RoleAdmin, "operator"),
		PacketConn: o.net.Listen(o.newAddress()),
	})
	if err != nil {
		return err
	}
	defer c.Close()
	for pause := 100 * time.Millisecond; ; pause = min(2*pause, 5*time.Second) {
		ctx, cancel := context.WithTimeout(o.ctx, 5*time.Second)
		err := request(ctx, c)
		cancel()
		if err == nil {
			o.t.Logf("%v: the cluster did %s", o.now(), what)
			o.count(memberChanges, 1)
			return nil
		} else if !sleep(o.ctx, pause) {
			return fmt.Errorf("%s: %w", what, err)
		}
	}
}
