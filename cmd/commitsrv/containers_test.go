package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestTheMetricsListenerShowsNoTransactions(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	metrics := s.addrs[2]
	startDaemon(t, "health", "--metrics", metrics).exits(1, "no answer from http://"+metrics+"/readyz")
	s.serve(0, "--metrics", "true").exits(1, "want an address")
	s.serve(0, "--metrics", s.addrs[0]).exits(1, "metrics: another process has the port")

	first := s.serve(0, s.peers(2), "--pprof", "--metrics", metrics).says("member started")
	startDaemon(t, "health", "--metrics", metrics).exits(1, "not healthy: waiting for the other founding members")
	startDaemon(t, "health", "--metrics", metrics, "--live").exits(0, "ok")
	s.serve(1, s.peers(2))
	_, port, _ := net.SplitHostPort(metrics)
	first.await("health", func() bool {
		return run(t.Context(), []string{"health", "--metrics", ":" + port}, first, first) == 0
	})
	for path, want := range map[string]string{"/metrics": "200", "/": "404", "/page.js": "404", "/debug/pprof/": "404"} {
		if got, whole := s.get(2, path), s.get(0, path); !strings.HasPrefix(got, want) || !strings.HasPrefix(whole, "200") {
			t.Errorf("%s: %.3s at metrics and %.3s at http, want %s and 200", path, got, whole, want)
		}
	}
}

func TestCertsInitMakesOnlyWhatIsMissing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	initialize := func(more ...string) *daemon {
		return startDaemon(t, append([]string{"certs", "init", "--dir", dir, "--member", "m1, m2,"}, more...)...)
	}
	kept := func() string {
		return fileText(t, filepath.Join(dir, "ca", "ca.key")) + fileText(t, filepath.Join(dir, "member", "m2", "tls.key"))
	}
	initialize().exits(0, "member m2")
	before := kept()
	initialize("--admin", "ops", "--participant", "orders").exits(0, "participant orders")
	initialize("--admin", "../ops").exits(1, "../ops")
	if kept() != before {
		t.Error("a key was replaced")
	}
	startDaemon(t, "certs", "show", filepath.Join(dir, "admin", "ops")).exits(0, "admin ops")

	if err := os.RemoveAll(filepath.Join(dir, "ca")); err != nil {
		t.Fatal(err)
	}
	initialize().exits(0, "") // the authority may be kept elsewhere
	initialize("--member", "m3").exits(1, "ca.crt")
}

// ownSockets lets a command open more than one.
func (c *console) ownSockets() {
	port := 9000
	operatorSocket = func(context.Context) (net.PacketConn, error) {
		port++
		return c.net.Listen(fmt.Sprint("127.0.0.9:", port)), nil
	}
}

func TestOperatorReplacesOnlyAMemberThatRunsEmpty(t *testing.T) {
	atConsole(t, func(c *console) {
		c.ownSockets()
		orders, stock := c.open("orders"), c.open("stock")
		c.run("member replace m2", 0, "has its data, so it was not replaced") // once removed, it would be refused
		c.run("member replace m7", 1, `no member is named "m7"`)
		c.run("member replace m2 127.0.0.4", 1, "still runs at 127.0.0.1:7002")
		c.Kill(1)
		time.Sleep(3 * time.Second)
		c.run("member replace m2", 1, "nothing was changed: 127.0.0.1:7002: no answer")
		c.run("member replace m2 "+c.Addrs()[2], 1, `the certificate there is for \["m3"\]`)
		c.run("member list", 0, "m2 ")

		for _, removedBefore := range []bool{false, true} {
			c.Kill(1)
			c.must(os.RemoveAll(c.Dir(1)))
			c.Restart(1)
			time.Sleep(time.Second)
			if removedBefore {
				c.run("member remove m2", 0)
				c.run("member replace m2 "+c.Addrs()[1], 0, "has caught up")
			} else {
				c.run("member replace m2", 0, "m2 at 127.0.0.1:7002 has caught up")
			}
		}
		c.Kill(2) // so the commit needs the new member's vote
		c.must(c.write("k", orders, stock).Commit(c.Context()))
	})
}
