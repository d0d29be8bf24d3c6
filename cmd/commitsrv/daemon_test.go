package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// transcript can be read while a command writes to it.
type transcript struct {
	mu  sync.Mutex
	out strings.Builder
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.out.Write(p)
}

func (t *transcript) output() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.out.String()
}

// daemon is a command line that runs beside the test.
type daemon struct {
	t      *testing.T
	cancel context.CancelFunc
	done   chan struct{}
	status int
	transcript
}

func startDaemon(t *testing.T, args ...string) *daemon {
	ctx, cancel := context.WithCancel(context.Background())
	d := &daemon{t: t, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(d.done)
		d.status = run(ctx, args, d, d)
	}()
	t.Cleanup(func() {
		cancel()
		<-d.done
	})
	return d
}

func (d *daemon) await(what string, done func() bool) {
	d.t.Helper()
	for began := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > time.Minute {
			d.t.Fatalf("gave up waiting for %s:\n%s", what, d.output())
		}
	}
}

func (d *daemon) says(text string) *daemon {
	d.t.Helper()
	d.await(text, func() bool { return strings.Contains(d.output(), text) })
	return d
}

func (d *daemon) exits(status int, text string) {
	d.t.Helper()
	select {
	case <-d.done:
	case <-time.After(time.Minute):
		d.t.Fatalf("still running:\n%s", d.output())
	}
	if d.status != status || !strings.Contains(d.output(), text) {
		d.t.Fatalf("status %d, want %d and %q:\n%s", d.status, status, text, d.output())
	}
}

func (d *daemon) stop() {
	d.t.Helper()
	d.cancel()
	d.exits(0, "")
}

// site has certificates and addresses for members m1 to m3.
type site struct {
	t     *testing.T
	dir   string
	addrs []string
}

func newSite(t *testing.T) *site {
	s := &site{t: t, dir: t.TempDir()}
	for _, args := range []string{"ca", "member m1 m2 m3", "admin ops"} {
		startDaemon(t, append(strings.Fields("certs "+args), "--dir", s.dir)...).exits(0, "good")
	}
	for range 3 {
		s.addrs = append(s.addrs, freeAddress(t))
	}
	return s
}

var portsTried atomic.Int32

// freeAddress has a port below those that the system hands out, so that no other
// socket gets it while its member is down.
func freeAddress(t *testing.T) string {
	for range 100 {
		addr := fmt.Sprint("127.0.0.1:", 10000+(os.Getpid()*211+int(portsTried.Add(1)))%20000)
		if ports, err := bindPorts(t.Context(), addr); err == nil {
			ports.close()
			return addr
		}
	}
	t.Fatal("no port is free")
	return ""
}

// serve starts member i. Later flags override earlier ones.
func (s *site) serve(i int, more ...string) *daemon {
	name := devName(i)
	return startDaemon(s.t, append([]string{
		"serve", "--name", name, "--data-dir", filepath.Join(s.dir, name), "--certs", filepath.Join(s.dir, "member", name),
		"--advertise", s.addrs[i],
	}, more...)...)
}

func (s *site) peers(n int) string {
	var list []string
	for i, addr := range s.addrs[:n] {
		list = append(list, devName(i)+"="+addr)
	}
	return "--peers=" + strings.Join(list, ",")
}

func (s *site) get(i int, path string) string {
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + s.addrs[i] + path)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprint(response.StatusCode, " ", string(body))
}
