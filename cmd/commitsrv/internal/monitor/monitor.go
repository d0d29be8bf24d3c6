// Package monitor is the HTTP side of a member or a resolver. It only reads.
//
//	/livez         the process works
//	/readyz        the member leads or keeps up with a leader; if not, why
//	/metrics       for Prometheus
//	/              the status page, with everything that it loads
//	/debug/pprof/  if asked for
//
// The last two can show transaction IDs, so a listener may be given the first three alone.
package monitor

import (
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
	Dir      string // the member's data directory
	Version  string
	Pprof    bool
	Logger   zerolog.Logger
}

// Listeners are those of one member. Either may be nil.
type Listeners struct {
	HTTP    net.Listener // serves everything
	Metrics net.Listener // serves the probes and the metrics alone
}

// Close is for listeners that were not given to Start.
func (l Listeners) Close() {
	for _, listener := range []net.Listener{l.HTTP, l.Metrics} {
		if listener != nil {
			_ = listener.Close()
		}
	}
}

// Monitor is a member's running HTTP side.
type Monitor struct {
	*servers
	config   Config
	history  history
	draining atomic.Bool

	mu       sync.Mutex
	stuck    admin.TxnList
	nextScan time.Time // stuck is reused until then
}

// Start serves on the listeners, which it takes over.
func Start(listeners Listeners, config Config) *Monitor {
	m := &Monitor{servers: newServers(config.Logger), config: config}
	if listeners.HTTP != nil {
		m.serve(listeners.HTTP, m.everything(listeners.HTTP.Addr()))
		m.workers.Go(func() { m.history.record(m.ctx, config.Member.Stats) })
	}
	if listeners.Metrics != nil {
		m.serve(listeners.Metrics, probes(m.live, m.ready, m.collect))
	}
	return m
}

func (m *Monitor) everything(on net.Addr) http.Handler {
	private := func(h http.Handler) http.Handler { return h }
	if addr, ok := on.(*net.TCPAddr); ok && addr.IP.IsLoopback() {
		private = localOnly
	}
	mux := probes(m.live, m.ready, m.collect)
	mux.Handle("GET /{$}", private(http.HandlerFunc(m.page)))
	mux.Handle("GET /page.css", http.FileServerFS(assets))
	mux.Handle("GET /page.js", http.FileServerFS(assets))
	if m.config.Pprof {
		mux.Handle("GET /debug/pprof/", private(http.HandlerFunc(pprof.Index)))
		mux.Handle("GET /debug/pprof/profile", private(http.HandlerFunc(pprof.Profile)))
		mux.Handle("GET /debug/pprof/trace", private(http.HandlerFunc(pprof.Trace)))
	}
	return mux
}

// Drain makes /readyz fail from now on.
func (m *Monitor) Drain() { m.draining.Store(true) }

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

// live takes the member's locks, so it does not answer for one that is wedged.
func (m *Monitor) live() (problem string) {
	m.config.Member.Report()
	if err := m.config.Member.Err(); err != nil {
		return err.Error()
	}
	return ""
}

func (m *Monitor) ready() string { return m.problem(m.config.Member.Report()) }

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
