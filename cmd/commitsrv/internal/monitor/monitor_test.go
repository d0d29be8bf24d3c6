package monitor

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// watched is asked through its handler, which works in virtual time. The tests of
// commitsrv use real sockets.
type watched struct {
	*Monitor // nil for a resolver
	handler  http.Handler
	t        *testing.T
}

// idleListener is on loopback, and nobody calls it.
type idleListener struct {
	context.Context
	close func()
}

func newIdleListener() idleListener {
	open, closeListener := context.WithCancel(context.Background())
	return idleListener{open, closeListener}
}

func (idleListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv6loopback} }

func (l idleListener) Accept() (net.Conn, error) {
	<-l.Done()
	return nil, net.ErrClosed
}

func (l idleListener) Close() error {
	l.close()
	return nil
}

func inCluster(t *testing.T, members int, test func(*testing.T, *testcluster.Cluster)) {
	inDistantCluster(t, members, 0, test)
}

func inDistantCluster(t *testing.T, members int, oneWay time.Duration, test func(*testing.T, *testcluster.Cluster)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		network := testnet.New()
		if oneWay > 0 {
			network.SetRoute(func(_, _ string) (time.Duration, bool) { return oneWay, false })
		}
		test(t, testcluster.Start(t, testcluster.Options{Members: members, Net: network}))
	})
}

func watch(t *testing.T, c *testcluster.Cluster, i int, pprof bool) watched {
	m := Start(Listeners{HTTP: newIdleListener()}, Config{
		Dir:    c.Dir(i),
		Member: c.Servers[i], Identity: c.Identity(certs.RoleMember, "any"), Version: "v1", Pprof: pprof,
	})
	t.Cleanup(m.Close)
	return watched{m, m.all[0].Handler, t}
}

func (w watched) request(method, host, path string) string {
	request, response := httptest.NewRequestWithContext(w.t.Context(), method, path, nil), httptest.NewRecorder()
	request.Host = cmp.Or(host, "127.0.0.1:7400")
	w.handler.ServeHTTP(response, request)
	return fmt.Sprintf("status %d: %s", response.Code, response.Body)
}

// shows waits for all the texts at once.
func (w watched) shows(path string, texts ...string) {
	w.t.Helper()
	for began := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		got, missing := w.request("GET", "", path), ""
		for _, text := range texts {
			if !strings.Contains(got, text) {
				missing = text
			}
		}
		if missing == "" {
			return
		} else if time.Since(began) > 30*time.Second {
			w.t.Fatalf("%s lacks %q:\n%s", path, missing, got)
		}
	}
}

// put writes a key in two stores, and then commits or declines.
func put(t *testing.T, client *participantlib.Client, stores []*kv.Store,
	end func(*participantlib.Tx, context.Context) error) {
	t.Helper()
	tx, err := client.Begin(t.Context())
	for i := 0; err == nil && i < len(stores); i++ {
		var b *kv.Branch
		if b, err = stores[i].Join(t.Context(), tx); err == nil {
			err = b.Put(t.Context(), tx.ID().String(), []byte("value"))
		}
	}
	if err == nil {
		err = end(tx, t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestEachMemberCountsEachDecisionOnce(t *testing.T) {
	inCluster(t, 3, func(t *testing.T, c *testcluster.Cluster) {
		client := c.Connect()
		var stores []*kv.Store
		for _, name := range []string{"a", "b"} {
			store, err := kv.Open(t.Context(), client, name, filepath.Join(t.TempDir(), name), kv.Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer store.Close()
			stores = append(stores, store)
		}
		for range 5 {
			put(t, client, stores, (*participantlib.Tx).Commit)
		}
		put(t, client, stores, (*participantlib.Tx).Decline)

		leader := c.Leader()
		follower := (leader + 1) % 3
		counts := []string{
			"\noptcommit_commits_total 5\n", `optcommit_aborts_total{reason="declined"} 1` + "\n",
			`optcommit_aborts_total{reason="deadline"} 0`,
		}
		watch(t, c, leader, false).shows("/metrics", append(counts, "\noptcommit_leading 1",
			"confirmation_seconds_count 5\n")...)
		watch(t, c, follower, false).shows("/metrics",
			append(counts, "\noptcommit_leading 0", "confirmation_seconds_count 0\n")...)

		c.Restart(follower)
		c.WaitReady()
		w := watch(t, c, follower, false)
		w.shows("/metrics", "\noptcommit_commits_total 0\n", "\noptcommit_retained_outcomes 6\n")
		put(t, client, stores, (*participantlib.Tx).Commit)
		w.shows("/metrics", "\noptcommit_commits_total 1\n")
	})
}

func TestReadinessSaysWhatFails(t *testing.T) {
	inCluster(t, 3, func(t *testing.T, c *testcluster.Cluster) {
		w := watch(t, c, 0, false)
		w.shows("/readyz", "status 200: ok")
		c.Kill(2)
		w.shows("/", "1 of 3 members not ready")
		w.shows("/metrics", `optcommit_peer_ready{peer="m3"} 0`, `optcommit_peer_ready{peer="m2"} 1`)
		c.Kill(1)
		w.shows("/readyz", "status 503: no leader; cannot reach m2, m3")
		w.shows("/", "Not ready: no leader", "With no leader nothing is decided")
		w.shows("/livez", "status 200: ok")
		c.Restart(1)
		w.shows("/readyz", "status 200: ok")
		w.Drain()
		w.shows("/readyz", "status 503: shutting down")
	})
}

func TestOnlyReadsFromThisMachineAreServed(t *testing.T) {
	inCluster(t, 1, func(t *testing.T, c *testcluster.Cluster) {
		plain, profiled := watch(t, c, 0, false), watch(t, c, 0, true)
		for got, want := range map[string]string{
			"1 " + plain.request("GET", "", "/debug/pprof/"):                   "status 404",
			"2 " + profiled.request("GET", "", "/debug/pprof/heap?debug=1"):    "status 200",
			"3 " + profiled.request("GET", "example.org", "/debug/pprof/heap"): "status 421",
			"4 " + plain.request("POST", "", "/"):                              "status 405",
			"5 " + plain.request("GET", "example.org:7400", "/"):               "status 421",
			"6 " + plain.request("GET", "LocalHost:7400", "/"):                 "status 200",
			"7 " + plain.request("GET", "[::1]", "/"):                          "status 200",
			"8 " + plain.request("GET", "example.org", "/metrics"):             "status 200",
			"9 " + plain.request("GET", "", "/page.js"):                        "status 200",
		} {
			if !strings.HasPrefix(got[2:], want) {
				t.Errorf("request %.80s; want %s", got, want)
			}
		}
	})
}

func TestThePageNamesBlockersAndKeepsTextAsText(t *testing.T) {
	var page strings.Builder
	err := pageTemplate.Execute(&page, view{
		Status: admin.Status{Members: []admin.Member{{Name: "m1", Problem: "<script>", Applied: 1234567}}},
		Stuck: admin.TxnList{
			Total: 2000, Txns: []admin.Txn{
				{State: admin.Unapplied, Branches: []admin.Branch{{Participant: "orders", AckOwed: true}}},
			},
		},
	})
	for _, want := range []string{"&lt;script&gt;", "1,234,567", "acknowledgement of orders", "the oldest 1 of 2,000"} {
		if err != nil || !strings.Contains(page.String(), want) {
			t.Errorf("%q is missing (%v)", want, err)
		}
	}
}

func TestRatesAndLatenciesCoverTheLastTenSeconds(t *testing.T) {
	var samples []sample
	for i := range uint64(21) {
		late := max(i, 10) - 10 // 100 commits a second, and then 300
		samples = append(samples, sample{time.Unix(int64(i), 0), commitserver.Stats{
			Commits: 100*i + 200*late, Aborts: map[string]uint64{"conflict": 2 * i, "deadline": 0},
			Confirmed: 100 * i, ConfirmTime: time.Duration(100*i+300*late) * time.Millisecond,
			ConfirmedWithin: map[time.Duration]uint64{time.Millisecond: 100 * (i - late), 5 * time.Millisecond: 100*i - 2*late},
		}})
	}
	a := summarize(samples)
	got := fmt.Sprint(a.Commits.Rate, a.Commits.Total, a.Aborts.Rate, a.Reasons, a.Confirmation)
	if want := "300 4000 2 [{conflict 2 40}] {4.00 ms within 5 ms over 5 ms}"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if p := a.Commits.Points; !strings.HasPrefix(p, "101,67 ") || !strings.HasSuffix(p, " 120,0") {
		t.Errorf("points %s", p)
	}
}
