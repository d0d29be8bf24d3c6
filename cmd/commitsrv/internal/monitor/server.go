package monitor

import (
	"context"
	"errors"
	"fmt"
	stdlog "log"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/rs/zerolog"
)

// servers is a set of HTTP servers, and of workers that end with them.
type servers struct {
	log     zerolog.Logger
	all     []*http.Server
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

func newServers(log zerolog.Logger) *servers {
	s := &servers{log: log}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// serve takes listener over.
func (s *servers) serve(listener net.Listener, handler http.Handler) {
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: 5 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
		WriteTimeout: 30 * time.Second, // pprof extends it for a profile
		ErrorLog:     stdlog.Default(),
	}
	s.all = append(s.all, server)
	s.workers.Go(func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.log.Error().Err(err).Msg("the HTTP server stopped")
		}
	})
}

// Close drops the listeners and their connections.
func (s *servers) Close() {
	s.stop()
	for _, server := range s.all {
		_ = server.Close()
	}
	s.workers.Wait()
}

// probes returns the routes that show no transaction's ID. live and ready return
// a problem, or "".
func probes(live, ready func() string, collect collector) *http.ServeMux {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collect, collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /livez", answer(live))
	mux.Handle("GET /readyz", answer(ready))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	return mux
}

func answer(check func() string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if problem := check(); problem != "" {
			http.Error(w, problem, http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}
