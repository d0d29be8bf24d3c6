package monitor

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

func (m *Monitor) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{m}, collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}

// collector reads the member at each scrape, so metrics cost nothing in between.
type collector struct{ *Monitor }

// Describe says nothing, since the peers are not known ahead.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	type labels = prometheus.Labels
	describe := func(name, help string, l labels) *prometheus.Desc {
		return prometheus.NewDesc("optcommit_"+name, help, nil, l)
	}
	gauge := func(name, help string, value float64, l labels) {
		out <- prometheus.MustNewConstMetric(describe(name, help, l), prometheus.GaugeValue, value)
	}
	counter := func(name, help string, value uint64, l labels) {
		out <- prometheus.MustNewConstMetric(describe(name, help, l), prometheus.CounterValue, float64(value))
	}

	status := c.config.Member.Report()
	gauge("info", "Always 1; the labels name the member, its cluster and its version.", 1,
		labels{"member": status.Member, "cluster": status.Cluster, "version": c.config.Version})
	gauge("ready", "Whether /readyz succeeds.", one(c.problem(status) == ""), nil)
	gauge("leading", "Whether this member leads.", one(status.Leading), nil)
	gauge("term", "The Raft term, which each election raises.", float64(status.Term), nil)
	gauge("applied_index", "The last log entry applied.", float64(status.Applied), nil)
	gauge("clients", "Connected client processes.", float64(status.Clients), nil)
	gauge("certificate_expiry_timestamp_seconds", "When the certificate in use expires.",
		float64(c.config.Identity.Claims().NotAfter.Unix()), nil)
	for _, p := range status.Members {
		gauge("peer_ready", "Whether a member is reachable from this one, and ready.", one(p.Ready), labels{"peer": p.Name})
		gauge("peer_lag_entries", "Log entries by which a member trails the most up to date one, as last heard.",
			float64(p.Lag), labels{"peer": p.Name})
	}

	stats := c.config.Member.Stats()
	counter("commits_total", "The cluster's commits since this member was first ready.", stats.Commits, nil)
	for reason, n := range stats.Aborts {
		counter("aborts_total", "The cluster's aborts since this member was first ready.", n, labels{"reason": reason})
	}
	buckets := map[float64]uint64{}
	for bound, n := range stats.ConfirmedWithin {
		buckets[bound.Seconds()] = n
	}
	out <- prometheus.MustNewConstHistogram(
		describe("confirmation_seconds", "Time from opt-commit to confirmation, while this member leads.", nil),
		stats.Confirmed, stats.ConfirmTime.Seconds(), buckets)

	for state, n := range map[string]int{"open": status.Open, "unapplied": status.Unapplied, "in_doubt": status.InDoubt} {
		gauge("transactions", "Unfinished transactions.", float64(n), labels{"state": state})
	}
	gauge("stuck_transactions", "Transactions unfinished for "+stuckAfter.String()+" or more.",
		float64(c.stuckTxns().Total), nil)
	gauge("retained_outcomes", "Outcomes that the cluster remembers.", float64(status.Retained), nil)
	gauge("retention_seconds", "The retention period in the log.", time.Duration(status.Retention).Seconds(), nil)
}

func one(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
