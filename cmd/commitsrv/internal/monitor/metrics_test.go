package monitor

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func (w watched) metric(name string) float64 {
	w.t.Helper()
	_, rest, _ := strings.Cut(w.request("GET", "", "/metrics"), "\noptcommit_"+name+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		w.t.Fatalf("metric %s: %v", name, err)
	}
	return value
}

func watchResolver(t *testing.T, c *testcluster.Cluster) (*Resolver, watched) {
	r := StartResolver(newIdleListener(), ResolverConfig{
		Participant: "bank", Identity: c.Identity(certs.RoleParticipant, "bank"), Version: "v1",
	})
	t.Cleanup(r.Close)
	return r, watched{handler: r.all[0].Handler, t: t}
}

func TestTheDashboardAndTheAlertsNameOnlyWhatIsScraped(t *testing.T) {
	inCluster(t, 3, func(t *testing.T, c *testcluster.Cluster) {
		_, resolver := watchResolver(t, c)
		scraped := watch(t, c, 0, false).request("GET", "", "/metrics") + resolver.request("GET", "", "/metrics")
		selector := regexp.MustCompile(`\b((?:optcommit|process|go)_\w+)(?:\{([^}]*)\})?`)
		matcher := regexp.MustCompile(`(\w+)(=~|!=|=)"([^"]*)"`)
		for _, file := range []string{"grafana/dashboard.json", "prometheus/alerts.yml"} {
			text, err := os.ReadFile(filepath.Join("../../../../deploy", file))
			found := selector.FindAllStringSubmatch(strings.ReplaceAll(string(text), `\"`, `"`), -1)
			if err != nil || len(found) < 10 {
				t.Fatalf("%s names %d metrics (error %v)", file, len(found), err)
			}
			for _, use := range found {
				wanted := []string{use[1] + `[ {]`}
				for _, m := range matcher.FindAllStringSubmatch(use[2], -1) {
					for value := range strings.SplitSeq(m[3], "|") {
						if m[2] == "!=" {
							value = `[^"]*`
						}
						if m[1] != "job" { // Prometheus adds that
							wanted = append(wanted, use[1]+`\{.*\b`+m[1]+`="`+value+`"`)
						}
					}
				}
				for _, series := range wanted {
					if !regexp.MustCompile(`(?m)^` + series).MatchString(scraped) {
						t.Errorf("%s: no scraped series matches %s", file, series)
					}
				}
			}
		}
	})
}

func TestLatenciesAreThoseOfTheNetworkEvenIfNoStoreLends(t *testing.T) {
	const oneWay, commits = 15 * time.Millisecond, 20
	inDistantCluster(t, 3, oneWay, func(t *testing.T, c *testcluster.Cluster) {
		leader, follower := watch(t, c, c.Leader(), false), watch(t, c, (c.Leader()+1)%3, false)
		client := c.Connect()
		store, err := kv.Open(t.Context(), client, "a", filepath.Join(t.TempDir(), "a"), kv.Options{Mode: locks.Off})
		if err != nil {
			t.Fatal(err)
		}
		defer store.Close()
		for range commits {
			put(t, client, []*kv.Store{store}, (*participantlib.Tx).Commit)
			time.Sleep(137 * time.Millisecond) // the time between transactions must not count
		}
		put(t, client, []*kv.Store{store}, (*participantlib.Tx).Decline)

		// One vote decides each, so a commit takes one round trip to a follower.
		if mean := leader.metric("decision_seconds_sum") / commits; mean < 0.0299 || mean > 0.035 {
			t.Errorf("a commit took %v s, want about 0.03", mean)
		}
		leader.shows("/metrics", "decision_seconds_count 20\n", "confirmation_seconds_count 0\n")
		leader.shows("/", "<h2>Commit latency</h2>\n<p class=\"figure\">3", "Half within 50 ms", "No opt-commit")
		follower.shows("/metrics", "decision_seconds_count 0\n")
		peer := `{peer="` + testcluster.Name(c.Leader()) + `"}`
		samples := follower.metric("peer_round_trip_seconds_count" + peer)
		mean := follower.metric("peer_round_trip_seconds_sum"+peer) / samples
		if samples < 20 || mean < 0.029 || mean > 0.06 {
			t.Errorf("%v round trips took %v s each, want about 0.03", samples, mean)
		}
		for _, w := range []watched{leader, follower} {
			if n := w.metric("log_sync_seconds_count"); n < commits {
				t.Errorf("%v syncs for %d commits in a row", n, commits)
			}
		}
	})
}

func TestTheDataDirectoryIsMeasuredWithItsSnapshots(t *testing.T) {
	inCluster(t, 1, func(t *testing.T, c *testcluster.Cluster) {
		w := watch(t, c, 0, false)
		before := w.metric("data_dir_bytes")
		if err := os.WriteFile(filepath.Join(c.Dir(0), "snapshots", "extra"), make([]byte, 1000), 0o600); err != nil {
			t.Fatal(err)
		}
		if after := w.metric("data_dir_bytes"); before == 0 || after < before+1000 {
			t.Errorf("%v bytes, and then %v", before, after)
		}
	})
}

func TestAResolverIsReadyWhileBothPartiesAnswer(t *testing.T) {
	inCluster(t, 1, func(t *testing.T, c *testcluster.Cluster) {
		r, w := watchResolver(t, c)
		r.Waiting("waiting for the database")
		w.shows("/readyz", "status 503: waiting for the database")
		w.shows("/livez", "status 200")
		var noDatabase, noCluster atomic.Bool
		go r.Watch(t.Context(), ResolverChecks{
			Cluster: func(ctx context.Context) error {
				if noCluster.Load() {
					<-ctx.Done()
				}
				return ctx.Err()
			},
			Prepared: func(context.Context) ([]string, error) {
				if noDatabase.Load() {
					return nil, errors.New("no")
				}
				return []string{"a", "b"}, nil
			},
		})
		w.shows("/metrics", `resolver_ready{participant="bank"} 1`, `resolver_prepared_transactions{participant="bank"} 2`)
		noCluster.Store(true)
		w.shows("/readyz", "status 503: the cluster has no leader")
		noDatabase.Store(true)
		w.shows("/readyz", "status 503: the database does not answer")
		if got := w.request("GET", "", "/metrics"); strings.Contains(got, "resolver_prepared") {
			t.Error("an old count of prepared transactions is still shown")
		}
		noCluster.Store(false)
		noDatabase.Store(false)
		w.shows("/readyz", "status 200")
	})
}
