package monitor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/multicast/member"
)

const (
	historySeconds = 120
	rateSeconds    = 10 // the span of the page's rates and latencies
)

type sample struct {
	at time.Time
	commitserver.Stats
}

func (s sample) commits() uint64 { return s.Commits }

func (s sample) aborts() (n uint64) {
	for _, count := range s.Aborts {
		n += count
	}
	return n
}

// history keeps the counters of the last two minutes, so that the page has rates
// the moment it is opened.
type history struct {
	mu      sync.Mutex
	samples []sample
}

func (h *history) record(ctx context.Context, read func() commitserver.Stats) {
	for ok := true; ok; ok = wait.Sleep(ctx, time.Second) {
		s := sample{time.Now(), read()}
		h.mu.Lock()
		h.samples = append(last(h.samples, historySeconds), s)
		h.mu.Unlock()
	}
}

func (h *history) activity() activity {
	h.mu.Lock()
	defer h.mu.Unlock()
	return summarize(h.samples)
}

func last(samples []sample, n int) []sample { return samples[max(0, len(samples)-n):] }

// activity is the part of the page that comes from counters.
type activity struct {
	Commits, Aborts        series
	Reasons                []reason
	Decision, Confirmation timing
}

// timing is empty if nothing was measured lately.
type timing struct{ Mean, Median, P99 string }

type series struct {
	Rate, Peak float64
	Total      uint64
	Points     string // of a line in a box of historySeconds by 100, now at the right
}

type reason struct {
	Name  string
	Rate  float64
	Total uint64
}

func summarize(samples []sample) (a activity) {
	if len(samples) < 2 {
		return a
	}
	a.Commits, a.Aborts = plot(samples, sample.commits), plot(samples, sample.aborts)
	from, to := last(samples, rateSeconds+1)[0], samples[len(samples)-1]
	for name, n := range to.Aborts {
		if n > 0 {
			a.Reasons = append(a.Reasons, reason{name, rate(from, to, func(s sample) uint64 { return s.Aborts[name] }), n})
		}
	}
	slices.SortFunc(a.Reasons, func(x, y reason) int {
		return cmp.Or(cmp.Compare(y.Total, x.Total), cmp.Compare(x.Name, y.Name))
	})
	a.Decision = timingOf(from.Decisions, to.Decisions)
	a.Confirmation = timingOf(confirmations(from.Stats), confirmations(to.Stats))
	return a
}

func rate(from, to sample, count func(sample) uint64) float64 {
	return float64(count(to)-count(from)) / to.at.Sub(from.at).Seconds()
}

func plot(samples []sample, count func(sample) uint64) series {
	newest := samples[len(samples)-1]
	s := series{Rate: rate(last(samples, rateSeconds+1)[0], newest, count), Total: count(newest)}
	rates := make([]float64, len(samples)-1)
	for i := range rates {
		rates[i] = rate(samples[i], samples[i+1], count)
	}
	s.Peak = slices.Max(rates)
	points := make([]string, len(rates))
	for i, r := range rates {
		points[i] = fmt.Sprintf("%d,%.0f", historySeconds-len(rates)+1+i, 100-100*r/max(s.Peak, 1))
	}
	s.Points = strings.Join(points, " ")
	return s
}

func timingOf(from, to member.Histogram) timing {
	n := to.Count - from.Count
	if n == 0 {
		return timing{}
	}
	mean := fmt.Sprintf("%.2f ms", (to.Sum-from.Sum).Seconds()*1000/float64(n))
	return timing{mean, quantile(from, to, 0.5), quantile(from, to, 0.99)}
}

// quantile names the bucket, which is all that a histogram knows.
func quantile(from, to member.Histogram, q float64) string {
	var bound time.Duration
	for _, bound = range slices.Sorted(maps.Keys(to.Within)) {
		if float64(to.Within[bound]-from.Within[bound]) >= q*float64(to.Count-from.Count) {
			return fmt.Sprintf("within %g ms", bound.Seconds()*1000)
		}
	}
	return fmt.Sprintf("over %g ms", bound.Seconds()*1000)
}
