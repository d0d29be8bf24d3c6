package monitor

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/optcommit/optcommit/multicast/member"
)

// collector is called at each scrape, so metrics cost nothing in between.
type collector func(scrape)

// Describe says nothing, since the peers are not known ahead.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) { c(out) }

// scrape takes the metrics for one request.
type scrape chan<- prometheus.Metric

type labels = prometheus.Labels

func describe(name, help string, l labels) *prometheus.Desc {
	return prometheus.NewDesc("optcommit_"+name, help, nil, l)
}

func (s scrape) gauge(name, help string, value float64, l labels) {
	s <- prometheus.MustNewConstMetric(describe(name, help, l), prometheus.GaugeValue, value)
}

func (s scrape) counter(name, help string, value uint64, l labels) {
	s <- prometheus.MustNewConstMetric(describe(name, help, l), prometheus.CounterValue, float64(value))
}

func (s scrape) histogram(name, help string, h member.Histogram, l labels) {
	buckets := map[float64]uint64{}
	for bound, n := range h.Within {
		buckets[bound.Seconds()] = n
	}
	s <- prometheus.MustNewConstHistogram(describe(name, help, l), h.Count, h.Sum.Seconds(), buckets)
}

func one(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
