package group_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/replica/classsite"
	"github.com/optcommit/optcommit/loadgen/internal/replica/group"
	"github.com/optcommit/optcommit/loadgen/internal/replica/selfsite"
)

var selfcommit = design{
	groups:  2,
	start:   func(ctx context.Context, c group.Config) (replica.Site, error) { return selfsite.Start(ctx, c, true) },
	connect: func(ctx context.Context, c group.Config) (initiator, error) { return selfsite.Connect(ctx, c) },
}

func conflictClasses(o classsite.Options) design {
	o.Reorder, o.After = true, func(d time.Duration, f func()) { time.AfterFunc(d, f) }
	return design{
		groups:  1,
		start:   func(ctx context.Context, c group.Config) (replica.Site, error) { return classsite.Start(ctx, c, o) },
		connect: func(ctx context.Context, c group.Config) (initiator, error) { return classsite.Connect(ctx, c) },
	}
}

func TestSelfcommitTakesTwoDelaysAndOneWrite(t *testing.T) {
	inCluster(t, selfcommit, func(c *cluster) {
		const commits = 5
		for range commits {
			if took := c.add(0).Round(writeTime); took != 2*hop+writeTime {
				c.t.Errorf("it took %v", took)
			}
		}
		if fast := c.meter.Counter("path_fast").Load(); fast != commits {
			c.t.Errorf("%d of %d took the fast path", fast, commits)
		}
		c.wantEqual(commits)
	})
}

func TestSelfcommitTakesFiveDelaysWithoutOneReplicaOfEachGroup(t *testing.T) {
	inCluster(t, selfcommit, func(c *cluster) {
		for g := range c.groups {
			c.kill(g*size + (c.leader(g)+1)%size)
		}
		c.add(0) // which waits for them
		if took := c.add(1); took.Round(hop) != 5*hop || c.meter.Counter("path_ordered").Load() != 2 {
			c.t.Errorf("it took %v; %v", took, c.meter.Take().Counts)
		}
	})
}

func TestSelfcommitOutlivesFaults(t *testing.T) { inCluster(t, selfcommit, outliveFaults) }

func TestConflictClassesOutliveFaults(t *testing.T) {
	inCluster(t, conflictClasses(classsite.Options{Work: hop}), outliveFaults)
}

func TestConflictClassesHideTheOrderingBehindTheWork(t *testing.T) {
	median := func(o classsite.Options) time.Duration {
		var took []time.Duration
		inCluster(t, conflictClasses(o), func(c *cluster) {
			for key := range 3 * size { // each replica is the master of a third
				took = append(took, c.add(key))
			}
		})
		slices.Sort(took)
		return took[len(took)/2]
	}
	ordering := median(classsite.Options{}) - 2*hop
	optimistic := median(classsite.Options{Work: ordering})
	pessimistic := median(classsite.Options{Work: ordering, Pessimistic: true})
	t.Logf("ordering %v, optimistic %v, pessimistic %v", ordering, optimistic, pessimistic)
	if ordering.Round(hop) != 3*hop || float64(optimistic) > 0.65*float64(pessimistic) {
		t.Fail()
	}
}
