package main

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/optcommit/optcommit/cmd/commitsrv/internal/monitor"
	"github.com/optcommit/optcommit/commitserver"
)

// handOverLimit bounds a shutdown whose successor does not take over.
const handOverLimit = 5 * time.Second

// runningMember is a server with its HTTP side and its watch on the certificate.
type runningMember struct {
	*commitserver.Server
	monitor *monitor.Monitor
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// startMember takes the listeners over.
func startMember(
	ctx context.Context, config commitserver.Config, listeners monitor.Listeners, pprof bool,
) (*runningMember, error) {
	server, err := commitserver.Start(ctx, config)
	if err != nil {
		listeners.Close()
		return nil, err
	}
	m, version := &runningMember{Server: server}, thisBuild().Version
	started := config.Logger.Info().Str("version", version).Str("listen", config.Listen).Str("data_dir", config.Dir)
	m.monitor = monitor.Start(listeners, monitor.Config{
		Member: server, Identity: config.Identity, Dir: config.Dir, Version: version, Pprof: pprof, Logger: config.Logger,
	})
	if listeners.HTTP != nil {
		started = started.Str("http", "http://"+listeners.HTTP.Addr().String())
	}
	if listeners.Metrics != nil {
		started = started.Str("metrics", "http://"+listeners.Metrics.Addr().String())
	}
	started.Msg("member started")
	ctx, m.cancel = context.WithCancel(ctx)
	m.workers.Go(func() { watchCertificate(ctx, config.Identity, config.Logger) })
	m.workers.Go(func() {
		if server.Ready(ctx) == nil {
			status := server.Status()
			config.Logger.Info().Str("cluster", fmt.Sprintf("%016x", status.Group)).Str("leader", status.Leader).
				Msg("member ready")
		}
	})
	return m, nil
}

// stop returns the failure that stopped the server first, if there was one.
func (m *runningMember) stop(handOver bool) error {
	m.cancel()
	defer m.workers.Wait()
	m.monitor.Drain()
	defer m.monitor.Close()
	if !handOver || m.Err() != nil {
		return m.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), handOverLimit)
	defer cancel()
	return m.Shutdown(ctx)
}
