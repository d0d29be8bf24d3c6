package main

import (
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/cmd/commitsrv/internal/monitor"
	"github.com/optcommit/optcommit/commitserver/admin"
)

var update = flag.Bool("update", false, "add what is new to "+surfaceFile)

const surfaceFile = "testdata/surface.txt"

// surface holds one line for each name that scripts and dashboards can depend on.
type surface map[string]bool

func (s surface) add(format string, args ...any) { s[fmt.Sprintf(format, args...)] = true }

// What has been released stays: -update only ever adds lines.
func TestNoCommandFlagFieldOrMetricGoesAway(t *testing.T) {
	now := surface{}
	now.addCommand(rootCommand())
	now.addReports(t)
	now.addHTTP(t)
	now.addResolver(t)
	for line := range now {
		if command, ok := strings.CutSuffix(line, " --json bool"); ok &&
			!now["json"+strings.TrimPrefix(command, "flag")+" . object"] {
			t.Errorf("%s: addReports must run it, and it must print an object, which can grow", line)
		}
	}

	recorded := strings.Split(strings.TrimSpace(fileText(t, surfaceFile)), "\n")
	for _, line := range recorded {
		if !now[line] {
			t.Errorf("gone or changed, which breaks its users: %s", line)
		}
		delete(now, line)
	}
	if added := slices.Sorted(maps.Keys(now)); *update {
		setFileText(t, surfaceFile, strings.Join(slices.Sorted(slices.Values(append(recorded, added...))), "\n")+"\n")
	} else if len(added) > 0 {
		t.Errorf("new, and to be kept for good once recorded with `go test ./cmd/commitsrv -run GoesAway -update`:\n%s",
			strings.Join(added, "\n"))
	}
}

// addCommand covers the config file too, whose keys are the flags of serve.
func (s surface) addCommand(cmd *cobra.Command) {
	path := cmd.CommandPath()
	s.add("command %s", path)
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		s.add("flag %s --%s %s", path, f.Name, f.Value.Type())
		for _, variable := range f.Annotations[variableNote] {
			s.add("variable %s %s", path, variable)
		}
	})
	if cmd.Name() == "resolve" {
		s.add("variable %s %s", path, passwordVariable)
	}
	for _, child := range cmd.Commands() {
		s.addCommand(child)
	}
}

// addReports takes the fields from what the commands really print.
func (s surface) addReports(t *testing.T) {
	for _, state := range []admin.State{
		admin.Open, admin.Unapplied, admin.InDoubt, admin.Unseen, admin.Committed, admin.Aborted, admin.Forgotten,
	} {
		s.add("state %s", state)
	}
	atConsole(t, func(c *console) {
		report := func(command, args string) {
			var value any
			c.must(json.Unmarshal([]byte(c.run(command+" --json "+args, 0)), &value))
			s.addFields("commitsrv "+command, "", value)
		}
		orders, stock := c.open("orders"), c.open("stock")
		stuck, lost := c.write("a", orders, stock), c.write("b", orders, stock)
		time.Sleep(time.Second)
		c.must(stock.socket.Close())
		go func() { _ = stuck.Commit(c.Context()) }()
		time.Sleep(100 * time.Millisecond)
		for _, command := range []string{"version", "status", "member list", "participant list", "txn list"} {
			report(command, "")
		}
		report("client list", "")
		report("certs revoke", "--yes "+strings.Repeat("ab", 32))
		report("certs revoked", "")
		report("txn show", stuck.ID().String())
		report("txn abort", stuck.ID().String())
		report("leader transfer", "m1")
		report("member add", "m2 "+c.Addrs()[1])
		c.ownSockets()
		report("member replace", "m2")
		report("member remove", "m2")
		c.Kill(0)
		c.Kill(1)
		c.Kill(2)
		go func() { _ = lost.Commit(c.Context()) }()
		report("recover", "--dry-run "+c.Dir(2))
		report("recover", "--yes --data-dir "+c.Dir(2)+" --advertise "+c.Addrs()[2])
		c.Restart(2)
		time.Sleep(admin.RetireAfter + 2*time.Second)
		report("txn settle", "--abort "+lost.ID().String())
		report("participant retire", "stock --yes")
	})
	atConsole(t, func(c *console) {
		c.Kill(1) // so that the list of problems has an entry
		var value any
		c.must(json.Unmarshal([]byte(c.run("client list --json", 1)), &value))
		s.addFields("commitsrv client list", "", value)
	})
	atConsole(t, func(c *console) {
		l := c.loseEverything()
		for _, command := range []string{"list", "settle --yes --abort " + l.open, "move --yes"} {
			var value any
			c.must(json.Unmarshal([]byte(l.store(command+" --json", 0)), &value))
			s.addFields("commitsrv store "+strings.Fields(command)[0], "", value)
		}
	})
}

func (s surface) addFields(command, path string, value any) {
	kind := "null"
	switch value := value.(type) {
	case map[string]any:
		kind = "object"
		for name, field := range value {
			s.addFields(command, path+"."+name, field)
		}
	case []any:
		kind = "array"
		for _, item := range value {
			s.addFields(command, path+"[]", item)
		}
	case string:
		kind = "string"
	case float64:
		kind = "number"
	case bool:
		kind = "boolean"
	}
	s.add("json %s %s %s", command, cmp.Or(path, "."), kind)
}

func (s surface) addHTTP(t *testing.T) {
	site := newSite(t)
	site.serve(1, site.peers(2))
	member := site.serve(0, site.peers(2), "--pprof").says("member ready")
	defer member.stop()
	for _, path := range []string{"/", "/livez", "/readyz", "/metrics", "/debug/pprof/"} {
		if !strings.HasPrefix(site.get(0, path), "404") {
			s.add("route %s", path)
		}
	}
	s.addMetrics(site.get(0, "/metrics"))
}

// addResolver covers "commitsrv resolve --metrics", with a stand-in for the database.
func (s surface) addResolver(t *testing.T) {
	identity, err := certs.Load(filepath.Join(newSite(t).dir, "admin", "ops"))
	if err != nil {
		t.Fatal(err)
	}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	r := monitor.StartResolver(listener, monitor.ResolverConfig{Participant: "bank", Identity: identity, Version: "v1"})
	defer r.Close()
	once, stop := context.WithCancel(t.Context())
	stop()
	r.Watch(once, monitor.ResolverChecks{
		Cluster:  func(context.Context) error { return nil },
		Prepared: func(context.Context) ([]string, error) { return nil, nil },
	})
	probes := &site{addrs: []string{listener.Addr().String()}}
	for _, path := range []string{"/livez", "/readyz", "/metrics"} {
		if strings.HasPrefix(probes.get(0, path), "200") {
			s.add("route %s at --metrics", path)
		}
	}
	s.addMetrics(probes.get(0, "/metrics"))
}

func (s surface) addMetrics(metrics string) {
	for _, m := range regexp.MustCompile(`(?m)^# TYPE (optcommit_.*)`).FindAllStringSubmatch(metrics, -1) {
		s.add("metric %s", m[1])
	}
	for _, m := range regexp.MustCompile(`(?m)^(optcommit_\w+)\{(.*)\}`).FindAllStringSubmatch(metrics, -1) {
		for label := range strings.SplitSeq(m[2], ",") {
			if name, _, _ := strings.Cut(label, "="); name != "reason" && name != "state" {
				label = name // its values are the user's own
			}
			s.add("label %s %s", m[1], label)
		}
	}
}
