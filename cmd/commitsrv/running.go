package main

import (
	"context"
	"fmt"
	"net"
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
	monitor *monitor.Monitor // nil without HTTP
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// startMember takes over listener, which is nil for no HTTP.
func startMember(
	ctx context.Context, config commitserver.Config, listener net.Listener, pprof bool,
) (*runningMember, error) {
	server, err := commitserver.Start(ctx, config)
	if err != nil {
		if listener != nil {
			_ = listener.Close()
		}
		return nil, err
	}
	m, version := &runningMember{Server: server}, thisBuild().Version
	started := config.Logger.Info().Str("version", version).Str("listen", config.Listen).Str("data_dir", config.Dir)
	if listener != nil {
		m.monitor = monitor.Start(listener, monitor.Config{
			Member: server, Identity: config.Identity, Version: version, Pprof: pprof, Logger: config.Logger,
		})
		started = started.Str("http", "http://"+listener.Addr().String())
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
	if m.monitor != nil {
		m.monitor.Drain()
		defer m.monitor.Close()
	}
	if !handOver || m.Err() != nil {
		return m.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), handOverLimit)
	defer cancel()
	return m.Shutdown(ctx)
}
