package rig

import (
	"context"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/host"
)

// idleNode names the process that holds all idle clients. No fault strikes it.
const idleNode = "idle-clients"

// addIdleClients connects them one after the other, as a fleet is rolled out.
func (r *rig) addIdleClients(ctx context.Context) error {
	s := r.env.Settings
	late := fmt.Errorf("not connected within %v", s.Patience())
	for i := range s.IdleClients {
		ctx, cancel := context.WithTimeoutCause(ctx, s.Patience(), late)
		_, err := call[host.None](ctx, r.named(idleNode)[0], "AddIdle", i)
		cancel()
		if err != nil {
			return fmt.Errorf("idle client %d of %d: %w", i+1, s.IdleClients, err)
		}
	}
	return nil
}

func (r *rig) ProcessorTimes(ctx context.Context) (map[string]time.Duration, error) {
	times := map[string]time.Duration{}
	for _, n := range r.nodes {
		used, err := call[time.Duration](ctx, n, "ProcessorTime", host.None(false))
		if err != nil {
			return nil, err
		}
		times[n.name] = used
	}
	return times, nil
}
