package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	grpccodes "google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/optcommit/optcommit/examples/shop/orders"
	"github.com/optcommit/optcommit/examples/shop/sandbox"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txtest"
)

func TestMain(m *testing.M) { os.Exit(dbtest.Main(m)) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// databases are the same two for all tests. Yours might come from the environment.
var databases settings

func settingsFor(t *testing.T, cluster *txtest.Cluster) settings {
	if databases.mysqlDSN == "" {
		databases.postgresURL = dbtest.Database(t, dbserver.Postgres)
		databases.mysqlDSN = must(sandbox.DSN(dbtest.Database(t, dbserver.MariaDB)))
	}
	set := databases
	set.cluster = func() participantlib.Config {
		config := cluster.Config()
		config.Timeout = time.Minute // a slow machine must cause no retry
		return config
	}
	return set
}

// testShop has a cluster of its own, and five of an item that no other test knows.
type testShop struct {
	*shop
	t       *testing.T
	cluster *txtest.Cluster
	metrics *sdkmetric.ManualReader
	item    string
}

func newTestShop(t *testing.T, o txtest.Options) testShop {
	s := testShop{t: t, cluster: txtest.Start(t, o), metrics: sdkmetric.NewManualReader(), item: rand.Text()}
	set := settingsFor(t, s.cluster)
	set.meters = sdkmetric.NewMeterProvider(sdkmetric.WithReader(s.metrics))
	s.shop = must(openShop(t.Context(), set))
	t.Cleanup(func() { must(0, s.close()) })
	must(0, s.stock.Add(t.Context(), s.item, 5))
	return s
}

func (s testShop) order(quantity int64) orders.Order {
	return orders.Order{ID: rand.Text(), Item: s.item, Quantity: quantity}
}

// expect checks that both databases agree on what was sold.
func (s testShop) expect(sold int64) {
	s.t.Helper()
	var ordered int64
	for _, o := range must(s.orders.List(s.t.Context(), s.item)) {
		ordered += o.Quantity
	}
	if left := must(s.stock.Count(s.t.Context(), s.item)); ordered != sold || left != 5-sold {
		s.t.Errorf("%d are ordered and %d left, want %d and %d", ordered, left, sold, 5-sold)
	}
}

func TestRefusedOrderLeavesNothing(t *testing.T) {
	s := newTestShop(t, txtest.Options{Members: 1})
	for code, o := range map[grpccodes.Code]orders.Order{
		grpccodes.FailedPrecondition: s.order(6),
		grpccodes.InvalidArgument:    s.order(-1),
		grpccodes.NotFound:           {ID: rand.Text(), Item: "no such item", Quantity: 1},
	} {
		if err := s.orders.Place(t.Context(), o); status.Code(err) != code {
			t.Errorf("got %v, want %v", err, code)
		}
	}
	s.expect(0)
}

func TestOrderIsWholeAfterEveryFault(t *testing.T) {
	s := newTestShop(t, txtest.Options{Members: 1})
	var sold int64
	for fault, want := range map[txtest.Fault]error{
		txtest.Abort: participantlib.ErrAborted, txtest.Retry: nil,
		txtest.UnknownAbort: participantlib.ErrAborted, txtest.UnknownCommit: nil,
	} {
		s.cluster.Force(fault)
		if err := s.orders.Place(t.Context(), s.order(1)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", fault, err, want)
		} else if err == nil {
			sold++
		}
		s.expect(sold)
	}
}

func TestNothingIsOversoldWhileTheLeaderDies(t *testing.T) {
	s := newTestShop(t, txtest.Options{Delay: 5 * time.Millisecond})
	var customers sync.WaitGroup
	for i := range 8 {
		customers.Go(func() {
			if i == 4 {
				s.cluster.KillLeader()
			}
			if err := s.orders.Place(t.Context(), s.order(1)); err != nil && status.Code(err) != grpccodes.FailedPrecondition {
				t.Error(err)
			}
		})
	}
	customers.Wait()
	s.expect(5)
}

func TestOneTraceSpansBothServices(t *testing.T) {
	s := newTestShop(t, txtest.Options{Members: 1})
	s.spans.Reset()
	s.cluster.Force(txtest.Retry)
	id := must(s.place(t.Context(), s.order(1)))
	must(0, s.close())

	spans := s.spans.Ended()
	got, want := tree(spans, id), `orders: place order
  orders: optcommit.attempt, aborted, conflict
    orders: optcommit.outcome, aborted, conflict
    orders: shop.Stock/Take
      stock: shop.Stock/Take
  orders: optcommit.attempt, committed
    orders: optcommit.outcome, committed
    orders: optcommit.prepare, prepared
    orders: shop.Stock/Take
      stock: shop.Stock/Take
        stock: optcommit.prepare, prepared
`
	if got != want || len(spans) != strings.Count(want, "\n") {
		t.Errorf("of %d spans, these are connected:\n%swant all of\n%s", len(spans), got, want)
	}
	for _, span := range spans {
		if failed := span.Status().Code == codes.Error; failed != strings.Contains(line(span, ""), "aborted") {
			t.Errorf("the status is %v in %s", span.Status(), line(span, ""))
		}
	}
}

func TestMetricsCountOutcomesByReason(t *testing.T) {
	s := newTestShop(t, txtest.Options{Members: 1}) // which commits once
	s.cluster.Force(txtest.Retry, txtest.Retry, txtest.Abort, txtest.UnknownCommit)
	for _, quantity := range []int64{1, 1, 9} {
		_ = s.orders.Place(t.Context(), s.order(quantity))
	}
	var collected metricdata.ResourceMetrics
	must(0, s.metrics.Collect(t.Context(), &collected))
	attempts, timed := map[string]int64{}, uint64(0)
	for _, m := range collected.ScopeMetrics[0].Metrics {
		switch m.Name {
		case "optcommit.client.attempts":
			for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
				attempts[strings.ReplaceAll(point.Attributes.Encoded(attribute.DefaultEncoder()), "optcommit.", "")] = point.Value
			}
		case "optcommit.client.duration":
			for _, point := range m.Data.(metricdata.Histogram[float64]).DataPoints {
				if step, _ := point.Attributes.Value("optcommit.step"); step.AsString() == "attempt" {
					timed += point.Count
				}
			}
		}
	}
	want := map[string]int64{
		"outcome=committed": 1, "outcome=unknown": 1,
		"outcome=aborted,reason=conflict": 2, "outcome=aborted,reason=refused": 1, "outcome=aborted,reason=declined": 1,
	}
	if fmt.Sprint(attempts) != fmt.Sprint(want) || timed != 6 {
		t.Errorf("got %v, of which %d were timed; want %v", attempts, timed, want)
	}
}

func TestProgramPrintsWhatTheTutorialShows(t *testing.T) {
	var out strings.Builder
	cluster := txtest.Start(t, txtest.Options{Members: 1})
	must(0, demonstrate(t.Context(), &out, settingsFor(t, cluster), "kettle-"+rand.Text()))
	_, got, _ := strings.Cut(out.String(), "\n") // the first line has the item's name
	tutorial := strings.ReplaceAll(string(must(os.ReadFile("../../docs/tutorial.md"))), "\r", "")
	if !strings.Contains(tutorial, " in stock\n"+got+"```") {
		t.Errorf("the tutorial does not show:\n%s", got)
	}
}
