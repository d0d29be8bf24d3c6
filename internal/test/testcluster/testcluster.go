// Package testcluster runs real members in the test's own process: on loopback,
// or on an in-memory network, which also works in virtual time.
package testcluster

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
)

const patience = time.Minute

// Options describe a cluster.
type Options struct {
	Members int              // default 3
	Net     *testnet.Network // nil for loopback UDP
	// Configure may change a member's configuration at each start.
	Configure func(i int, c *commitserver.Config)
	// Context, if set, is what the members are started with.
	Context context.Context
}

// Cluster is stopped when the test ends. Its methods are for the test's goroutine.
type Cluster struct {
	Authority *certs.Authority
	Servers   []*commitserver.Server // nil while killed

	t       testing.TB
	options Options
	dir     string
	addrs   []string
	conns   []net.PacketConn
	clients int
}

// Name returns that of member i.
func Name(i int) string { return fmt.Sprintf("m%d", i+1) }

// Start founds a cluster, and waits until all its members are ready. With
// OPTCOMMIT_TEST_LOG set, everything logs to the test's output.
func Start(t testing.TB, o Options) *Cluster {
	t.Helper()
	if o.Members == 0 {
		o.Members = 3
	}
	if o.Context == nil {
		o.Context = context.Background()
	}
	c := &Cluster{t: t, options: o, dir: t.TempDir(), Servers: make([]*commitserver.Server, o.Members)}
	var err error
	c.Authority, err = certs.NewAuthority()
	c.must(err)
	for i := range o.Members {
		addr := "127.0.0.1:0"
		if o.Net != nil {
			addr = fmt.Sprintf("127.0.0.1:%d", 7001+i)
		}
		conn := c.listen(addr)
		c.conns, c.addrs = append(c.conns, conn), append(c.addrs, conn.LocalAddr().String())
	}
	t.Cleanup(func() {
		for i := range c.Servers {
			c.Kill(i)
		}
	})
	for i := range o.Members {
		c.must(c.TryRestart(i))
	}
	c.WaitReady()
	return c
}

func (c *Cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *Cluster) listen(addr string) net.PacketConn {
	if c.options.Net != nil {
		return c.options.Net.Listen(addr)
	}
	conn, err := new(net.ListenConfig).ListenPacket(context.Background(), "udp", addr)
	c.must(err)
	return conn
}

func (c *Cluster) logger(name string) zerolog.Logger {
	if os.Getenv("OPTCOMMIT_TEST_LOG") == "" {
		return zerolog.Nop()
	}
	return zerolog.New(c.t.Output()).Hook(zerolog.HookFunc(func(e *zerolog.Event, _ zerolog.Level, _ string) {
		e.Str("at", time.Now().Format("04:05.000")).Str("who", name)
	}))
}

// Identity issues a certificate from the cluster's authority.
func (c *Cluster) Identity(role certs.Role, names ...string) *certs.Identity {
	id, err := c.Authority.Issue(role, 30*24*time.Hour, names...)
	c.must(err)
	return id
}

// Addrs returns the members' addresses.
func (c *Cluster) Addrs() []string { return append([]string(nil), c.addrs...) }

// Dir returns the data directory of member i.
func (c *Cluster) Dir(i int) string { return filepath.Join(c.dir, Name(i)) }

// Kill stops member i without a word to anyone. It may be dead already.
func (c *Cluster) Kill(i int) {
	if c.conns[i] != nil {
		_ = c.conns[i].Close()
	}
	if c.Servers[i] != nil {
		_ = c.Servers[i].Close()
	}
	c.Servers[i], c.conns[i] = nil, nil
}

// Restart starts member i again, killing it first if need be.
func (c *Cluster) Restart(i int) {
	c.t.Helper()
	c.Kill(i)
	c.must(c.TryRestart(i))
}

// TryRestart starts a killed member, for a test that expects this may fail.
func (c *Cluster) TryRestart(i int) (err error) {
	if c.conns[i] == nil {
		c.conns[i] = c.listen(c.addrs[i])
	}
	config := commitserver.Config{
		Name: Name(i), Dir: c.Dir(i), PacketConn: c.conns[i], Peers: map[string]string{},
		Identity: c.Identity(certs.RoleMember, Name(i)), Logger: c.logger(Name(i)),
	}
	for j, addr := range c.addrs {
		config.Peers[Name(j)] = addr
	}
	if c.options.Configure != nil {
		c.options.Configure(i, &config)
	}
	if c.Servers[i], err = commitserver.Start(c.options.Context, config); err != nil {
		c.conns[i] = nil
	}
	return err
}

// WaitReady waits for every member that is not killed.
func (c *Cluster) WaitReady() {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for _, s := range c.Servers {
		if s != nil {
			c.must(s.Ready(ctx))
		}
	}
}

// Leader waits for a member to lead, and returns its number.
func (c *Cluster) Leader() int {
	c.t.Helper()
	for began := time.Now(); time.Since(began) < patience; time.Sleep(5 * time.Millisecond) {
		for i, s := range c.Servers {
			if s != nil && s.Status().Leading {
				return i
			}
		}
	}
	c.t.Fatal("no member leads")
	return -1
}

// ClientConfig returns what a client needs to act as any participant. It has a
// socket of its own, on loopback or the in-memory network.
func (c *Cluster) ClientConfig() participantlib.Config {
	c.clients++
	addr := "127.0.0.1:0"
	if c.options.Net != nil {
		addr = fmt.Sprintf("127.0.0.2:%d", 10000+c.clients)
	}
	return participantlib.Config{
		Members: c.Addrs(), Identity: c.Identity(certs.RoleParticipant, "*"),
		PacketConn: c.listen(addr), Logger: c.logger(fmt.Sprint("client", c.clients)),
	}
}

// Connect returns a client, closed when the test ends, that may act as the named
// participants or, given none, as any.
func (c *Cluster) Connect(names ...string) *participantlib.Client {
	c.t.Helper()
	config := c.ClientConfig()
	if len(names) > 0 {
		config.Identity = c.Identity(certs.RoleParticipant, names...)
	}
	return c.ConnectWith(config)
}

// ConnectWith is Connect for a changed ClientConfig.
func (c *Cluster) ConnectWith(config participantlib.Config) *participantlib.Client {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	client, err := participantlib.Connect(ctx, config)
	c.must(err)
	c.t.Cleanup(func() { _ = client.Close() })
	return client
}
