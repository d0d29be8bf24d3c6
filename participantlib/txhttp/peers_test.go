package txhttp_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

// counters is a store that several processes serve. A branch counts its calls.
type counters struct{ calls int }

func (*counters) Label(_ context.Context, proposed string) (string, error) {
	cluster, _, _ := strings.Cut(proposed, " store=")
	return cluster + " store=0000000000000001 participant=db", nil
}

func (*counters) Begin(context.Context, *participantlib.Branch) (*counters, error) {
	return new(counters), nil
}
func (*counters) Prepared(context.Context) ([]participantlib.Prepared, error)  { return nil, nil }
func (*counters) Resolve(context.Context, participantlib.BranchID, bool) error { return nil }
func (*counters) Prepare(context.Context) (participantlib.Vote, error) {
	return participantlib.Vote{}, nil
}
func (*counters) Commit(context.Context) error   { return nil }
func (*counters) Rollback(context.Context) error { return nil }

func (*counters) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	return ids, nil
}

// startReplicas starts two processes of a service. Each replies with the number of the
// call within its branch, and with what it saw of the request.
func startReplicas(t *testing.T, cluster *testcluster.Cluster, options func(self string, all []string) txhttp.Options,
) (servers []*httptest.Server) {
	var urls []string
	for range 2 {
		server := httptest.NewUnstartedServer(nil)
		servers, urls = append(servers, server), append(urls, "http://"+server.Listener.Addr().String())
	}
	for i, server := range servers {
		client := cluster.Connect("db")
		db := must(participantlib.Register[*counters](t.Context(), client, "db", new(counters)))
		count := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			tx, _ := txhttp.FromContext(r.Context())
			branch, err := db.Join(r.Context(), tx)
			if err != nil {
				return // a careless handler must not hide the refusal
			}
			branch.calls++
			body := must(io.ReadAll(r.Body))
			fmt.Fprintln(w, branch.calls, r.Host, r.URL.RequestURI(), r.Header.Get("X-Forwarded-For"), string(body),
				r.Trailer.Get("Checksum"))
		})
		server.Config.Handler = http.StripPrefix("/api", txhttp.Handler(client, count, options(urls[i], urls)))
		server.Start()
		t.Cleanup(server.Close)
	}
	return servers
}

func listing(urls ...string) func(context.Context) []string {
	return func(context.Context) []string { return urls }
}

// balanced makes the request that a load balancer would send to one of the replicas.
func balanced(t *testing.T, tx *participantlib.Tx, to *httptest.Server, header ...string) (status int, body string) {
	trailer := http.Header{"Checksum": nil}
	req := must(http.NewRequestWithContext(txhttp.NewContext(t.Context(), tx), http.MethodPost,
		to.URL+"/api/a%2Fb?q=1;2", lateTrailer{strings.NewReader("body"), trailer}))
	req.Host, req.Trailer = "shop.test", trailer
	req.Header.Set("X-Forwarded-For", "192.0.2.1")
	if len(header) > 0 {
		req.Header.Set(header[0], header[1])
	}
	resp, err := (&http.Client{Transport: txhttp.NewTransport(nil)}).Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	return resp.StatusCode, string(must(io.ReadAll(resp.Body)))
}

func TestRequestIsPassedOnUnchangedToTheProcessThatHasTheBranch(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	servers := startReplicas(t, cluster, func(self string, all []string) txhttp.Options {
		return txhttp.Options{Self: strings.ToUpper(self) + "/", Peers: listing(" "+all[0], all[1]+"/")}
	})
	tx := begin(t, cluster.Connect())
	for i := range 4 {
		want := fmt.Sprintln(i+1, "shop.test /a%2Fb?q=1;2 192.0.2.1 body 42")
		if _, got := balanced(t, tx, servers[i%2]); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if err := tx.Commit(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestRequestAtTheWrongProcessIsRefusedWhereItCannotBePassedOn(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	initiator := cluster.Connect()
	var sent atomic.Int32
	counting := roundTripper(func(*http.Request) (*http.Response, error) {
		sent.Add(1)
		return nil, io.EOF
	})
	for name, c := range map[string]struct {
		options func(self string, all []string) txhttp.Options
		header  []string
	}{
		"no options": {options: func(string, []string) txhttp.Options { return txhttp.Options{} }},
		"the holder is not among the peers": {options: func(self string, _ []string) txhttp.Options {
			return txhttp.Options{Self: self, Peers: listing(self), Transport: counting}
		}},
		"it has been passed on before": {header: []string{"Optcommit-Passed-On", "1"},
			options: func(self string, all []string) txhttp.Options {
				return txhttp.Options{Self: self, Peers: listing(all...), Transport: counting}
			}},
	} {
		servers := startReplicas(t, cluster, c.options)
		tx := begin(t, initiator)
		balanced(t, tx, servers[0])
		status, body := balanced(t, tx, servers[1], c.header...)
		if status != http.StatusInternalServerError || !strings.Contains(body, "branch in another process") {
			t.Errorf("%s: status %d, %q", name, status, body)
		}
		if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrBranchElsewhere) || sent.Load() > 0 {
			t.Errorf("%s: %v, and %d requests were passed on", name, err, sent.Load())
		}
	}
}

func TestRequestForAPeerThatIsGoneOrMisnamedFailsAndSaysWhy(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	initiator := cluster.Connect()
	gone := roundTripper(func(*http.Request) (*http.Response, error) { return nil, errors.New("nobody listens") })
	for suffix, want := range map[string]string{"": "nobody listens", "/api": "only a scheme, a host and a port"} {
		servers := startReplicas(t, cluster, func(self string, all []string) txhttp.Options {
			return txhttp.Options{Self: self + suffix, Peers: listing(all[0]+suffix, all[1]+suffix), Transport: gone}
		})
		tx := begin(t, initiator)
		balanced(t, tx, servers[0])
		if status, body := balanced(t, tx, servers[1]); status != http.StatusBadGateway || !strings.Contains(body, want) {
			t.Errorf("status %d, %q", status, body)
		}
		if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("got %v", err)
		}
	}
}

func TestIndependentRequestRunsWhereItArrives(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	servers := startReplicas(t, cluster, func(self string, all []string) txhttp.Options {
		return txhttp.Options{
			Self: self, Peers: listing(all...),
			Independent: func(r *http.Request) bool { return r.Header.Get("Kind") == "audit" },
		}
	})
	tx := begin(t, cluster.Connect())
	for _, step := range []struct {
		server      int
		kind, count string
	}{{0, "order", "1"}, {1, "audit", "1"}, {1, "order", "2"}} {
		if _, got := balanced(t, tx, servers[step.server], "Kind", step.kind); !strings.HasPrefix(got, step.count+" ") {
			t.Errorf("%+v: got %q", step, got)
		}
	}
	if err := tx.Commit(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestRequestIsNotPassedOnThroughTheDefaultProxy(t *testing.T) {
	proxy := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		t.Errorf("the proxy was asked for %s", r.RequestURI)
	}))
	defer proxy.Close()
	// This stands for HTTP_PROXY, which is read only once and does not apply to loopback.
	defer func(old http.RoundTripper) { http.DefaultTransport = old }(http.DefaultTransport)
	http.DefaultTransport = &http.Transport{DisableKeepAlives: true, Proxy: func(r *http.Request) (*url.URL, error) {
		if r.Header.Get("Optcommit-Passed-On") == "" {
			return nil, nil
		}
		return url.Parse(proxy.URL)
	}}
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	servers := startReplicas(t, cluster, func(self string, all []string) txhttp.Options {
		return txhttp.Options{Self: self, Peers: listing(all...)}
	})
	tx := begin(t, cluster.Connect())
	balanced(t, tx, servers[0])
	if _, got := balanced(t, tx, servers[1]); !strings.HasPrefix(got, "2 ") {
		t.Errorf("got %q, want the peer's answer", got)
	}
}

func TestFormThatHasBeenReadIsNotPassedOnEmpty(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	servers := startReplicas(t, cluster, func(self string, all []string) txhttp.Options {
		return txhttp.Options{
			Self: self, Peers: listing(all...),
			Independent: func(r *http.Request) bool { return r.FormValue("kind") == "audit" },
		}
	})
	tx := begin(t, cluster.Connect())
	balanced(t, tx, servers[0])
	status, body := balanced(t, tx, servers[1], "Content-Type", "application/x-www-form-urlencoded")
	if status != http.StatusBadGateway || !strings.Contains(body, "form has already been read") {
		t.Errorf("status %d, %q", status, body)
	}
	if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrAborted) {
		t.Errorf("got %v", err)
	}
}
