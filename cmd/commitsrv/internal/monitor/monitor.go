// Package monitor is a member's HTTP side. It only reads.
//
//	/livez         the process works
//	/readyz        the member leads or keeps up with a leader; if not, why
//	/metrics       for Prometheus
//	/              the status page, with everything that it loads
//	/debug/pprof/  if asked for
package monitor

import (
	"context"
	"errors"
	"fmt"
	stdlog "log"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
)

// Config says what to show.
type Config struct {
	Member   *commitserver.Server
	Identity *certs.Identity
	Version  string
	Pprof    bool
	Logger   zerolog.Logger
}

// Monitor is a running HTTP server.
type Monitor struct {
	config   Config
	server   *http.Server
	history  history
	draining atomic.Bool
	stop     context.CancelFunc
	workers  sync.WaitGroup

	mu       sync.Mutex
	stuck    admin.TxnList
	nextScan time.Time // stuck is reused until then
}

// Start serves on listener, which it takes over.
func Start(listener net.Listener, config Config) *Monitor {
	m := &Monitor{config: config}
	private := func(h http.Handler) http.Handler { return h }
	if addr, ok := listener.Addr().(*net.TCPAddr); ok && addr.IP.IsLoopback() {
		private = localOnly
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /livez", m.livez)
	mux.HandleFunc("GET /readyz", m.readyz)
	mux.Handle("GET /metrics", m.metrics())
	mux.Handle("GET /{$}", private(http.HandlerFunc(m.page)))
	mux.Handle("GET /page.css", http.FileServerFS(assets))
	mux.Handle("GET /page.js", http.FileServerFS(assets))
	if config.Pprof {
		mux.Handle("GET /debug/pprof/", private(http.HandlerFunc(pprof.Index)))
		mux.Handle("GET /debug/pprof/profile", private(http.HandlerFunc(pprof.Profile)))
		mux.Handle("GET /debug/pprof/trace", private(http.HandlerFunc(pprof.Trace)))
	}
	m.server = &http.Server{
		Handler: mux, ReadHeaderTimeout: 5 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
		WriteTimeout: 30 * time.Second, // pprof extends it for a profile
		ErrorLog:     stdlog.Default(),
	}
	var ctx context.Context
	ctx, m.stop = context.WithCancel(context.Background())
	m.workers.Go(func() { m.history.record(ctx, config.Member.Stats) })
	m.workers.Go(func() {
		if err := m.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			config.Logger.Error().Err(err).Msg("the HTTP server stopped")
		}
	})
	return m
}

// Drain makes /readyz fail from now on.
func (m *Monitor) Drain() { m.draining.Store(true) }

// Close drops the listener and its connections.
func (m *Monitor) Close() {
	m.stop()
	_ = m.server.Close()
	m.workers.Wait()
}

// localOnly keeps a web site from reading a loopback listener through the
// operator's browser, by pointing a name of its own at it.
func localOnly(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		if _, err := netip.ParseAddr(host); err != nil && !strings.EqualFold(host, "localhost") {
			http.Error(w, "this listener is on loopback: ask for it as localhost or by IP address",
				http.StatusMisdirectedRequest)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// livez takes the member's locks, so it does not answer for one that is wedged.
func (m *Monitor) livez(w http.ResponseWriter, _ *http.Request) {
	m.config.Member.Report()
	problem := ""
	if err := m.config.Member.Err(); err != nil {
		problem = err.Error()
	}
	answer(w, problem)
}

func (m *Monitor) readyz(w http.ResponseWriter, _ *http.Request) {
	answer(w, m.problem(m.config.Member.Report()))
}

// problem is empty if the member can serve a new client.
func (m *Monitor) problem(status admin.Status) string {
	switch err := m.config.Member.Err(); {
	case err != nil:
		return err.Error()
	case m.draining.Load():
		return "shutting down"
	case time.Now().After(m.config.Identity.Claims().NotAfter):
		return "the certificate has expired"
	case status.Problem == "":
		return ""
	}
	var lost []string
	for _, p := range status.Members {
		if !p.Reachable {
			lost = append(lost, p.Name)
		}
	}
	if lost == nil {
		return status.Problem
	}
	return status.Problem + "; cannot reach " + strings.Join(lost, ", ")
}

func answer(w http.ResponseWriter, problem string) {
	w.Header().Set("Cache-Control", "no-store")
	if problem != "" {
		http.Error(w, problem, http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

const (
	// stuckAfter is well past the usual vote timeout, and the resending of commits.
	stuckAfter = 5 * time.Second
	maxStuck   = 50
)

// stuckTxns scans the state under its lock, so however many are looking, it does
// that once a second at most, and for at most a hundredth of the time.
func (m *Monitor) stuckTxns() admin.TxnList {
	m.mu.Lock()
	defer m.mu.Unlock()
	if began := time.Now(); !began.Before(m.nextScan) {
		m.stuck = m.config.Member.Txns(admin.Filter{MinAge: stuckAfter, Limit: maxStuck})
		m.nextScan = began.Add(max(time.Second, 100*time.Since(began)))
	}
	return m.stuck
}
