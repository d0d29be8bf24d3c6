package admin_test

import (
	"context"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/test/testnet"
)

// rig is a cluster whose members come and go by name. Certificates are on disk,
// so that they can be renewed.
type rig struct {
	*testing.T
	ctx       context.Context
	dir       string
	net       *testnet.Network // nil for loopback UDP
	authority *certs.Authority
	certLife  time.Duration
	configure func(*commitserver.Config)

	founders map[string]string
	addrs    map[string]string
	sockets  map[string]net.PacketConn
	servers  map[string]*commitserver.Server
	holders  map[string]certs.Role
	admin    *admin.Client

	mu  sync.Mutex
	cut map[[2]string]bool // addresses; "" stands for any
}

// virtual runs a test in virtual time, with 1 ms between any two parties.
func virtual(t *testing.T, test func(*rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.net = testnet.New()
		r.net.SetRoute(func(from, to string) (time.Duration, bool) {
			r.mu.Lock()
			defer r.mu.Unlock()
			return time.Millisecond, r.cut[[2]string{from, to}] || r.cut[[2]string{from, ""}] || r.cut[[2]string{"", to}]
		})
		test(r)
	})
}

func newRig(t *testing.T) *rig {
	r := &rig{
		T: t, dir: t.TempDir(), certLife: time.Hour, configure: func(*commitserver.Config) {},
		founders: map[string]string{}, addrs: map[string]string{}, sockets: map[string]net.PacketConn{},
		servers: map[string]*commitserver.Server{}, holders: map[string]certs.Role{}, cut: map[[2]string]bool{},
	}
	r.ctx = r.within(15 * time.Minute)
	var err error
	r.authority, err = certs.NewAuthority()
	r.must(err)
	t.Cleanup(func() { r.kill(slices.Collect(maps.Keys(r.servers))...) })
	return r
}

func (r *rig) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	r.Cleanup(cancel)
	return ctx
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) refused(err error, text string) {
	r.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		r.Fatalf("got %v, want an error with %q", err, text)
	}
}

func (r *rig) await(what string, done func() bool) {
	r.Helper()
	for began := time.Now(); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			r.Fatalf("gave up waiting until %s", what)
		}
	}
}

// listen gives a party the same address each time.
func (r *rig) listen(name string) net.PacketConn {
	addr := r.addrs[name]
	if r.net != nil {
		if addr == "" {
			addr = fmt.Sprintf("127.0.0.1:%d", 7001+len(r.addrs))
		}
		r.addrs[name] = addr
		return r.net.Listen(addr)
	} else if addr == "" {
		addr = "127.0.0.1:0"
	}
	conn, err := new(net.ListenConfig).ListenPacket(r.ctx, "udp", addr)
	r.must(err)
	r.addrs[name] = conn.LocalAddr().String()
	return conn
}

// sever drops the packets from one party to another; "" stands for any.
func (r *rig) sever(from, to string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cut[[2]string{r.addrs[from], r.addrs[to]}] = true
}

func (r *rig) isolate(name string) {
	r.sever(name, "")
	r.sever("", name)
}

func (r *rig) heal() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.cut)
}

func (r *rig) issue(role certs.Role, name string) string {
	id, err := r.authority.Issue(role, r.certLife, name)
	r.must(err)
	dir := filepath.Join(r.dir, "certs", name)
	r.must(id.Save(dir))
	r.holders[name] = role
	return dir
}

func (r *rig) identity(role certs.Role, name string) *certs.Identity {
	id, err := certs.Load(r.issue(role, name))
	r.must(err)
	return id
}

func (r *rig) logger(name string) zerolog.Logger {
	if os.Getenv("OPTCOMMIT_TEST_LOG") == "" {
		return zerolog.Nop()
	}
	return zerolog.New(r.Output()).Hook(zerolog.HookFunc(func(e *zerolog.Event, _ zerolog.Level, _ string) {
		e.Str("at", time.Now().Format("04:05.000")).Str("who", name)
	}))
}

func (r *rig) dataDir(name string) string { return filepath.Join(r.dir, "data", name) }

// found starts a cluster, and an admin who knows its founders.
func (r *rig) found(names ...string) {
	r.Helper()
	for _, name := range names {
		r.sockets[name] = r.listen(name)
		r.founders[name] = r.addrs[name]
	}
	r.start(names...)
	r.ready(names...)
	r.admin = r.operator("admin", names...)
}

func (r *rig) operator(name string, seeds ...string) *admin.Client {
	return r.client(r.listen(name), r.identity(certs.RoleAdmin, name), r.addresses(seeds...))
}

func (r *rig) client(conn net.PacketConn, identity *certs.Identity, members []string) *admin.Client {
	c, err := admin.NewClient(admin.Config{Members: members, Identity: identity, PacketConn: conn})
	r.must(err)
	r.Cleanup(func() { _ = c.Close() })
	return c
}

func (r *rig) participant(name string) (admin.Participant, error) {
	all, err := r.admin.Participants(r.ctx)
	if i := slices.IndexFunc(all, func(p admin.Participant) bool { return p.Name == name }); i >= 0 {
		return all[i], err
	}
	return admin.Participant{}, fmt.Errorf("%s is not listed: %w", name, err)
}

func (r *rig) addresses(names ...string) (all []string) {
	for _, name := range names {
		all = append(all, r.addrs[name])
	}
	return all
}

// start has a member that is no founder wait to be added.
func (r *rig) start(names ...string) {
	r.Helper()
	for _, name := range names {
		if r.sockets[name] == nil {
			r.sockets[name] = r.listen(name)
		}
		config := commitserver.Config{
			Name: name, Dir: r.dataDir(name), PacketConn: r.sockets[name], Identity: r.identity(certs.RoleMember, name),
			Peers: maps.Clone(r.founders), Join: r.founders[name] == "", Logger: r.logger(name),
		}
		r.configure(&config)
		s, err := commitserver.Start(r.ctx, config)
		r.must(err)
		r.servers[name] = s
	}
}

func (r *rig) ready(names ...string) {
	r.Helper()
	for _, name := range names {
		r.must(r.servers[name].Ready(r.within(30 * time.Second)))
	}
}

// kill stops members at one moment, without a word to anyone.
func (r *rig) kill(names ...string) {
	for _, name := range names {
		_ = r.sockets[name].Close()
	}
	for _, name := range names {
		_ = r.servers[name].Close()
		delete(r.servers, name)
		delete(r.sockets, name)
	}
}

func (r *rig) wipe(name string) { r.must(os.RemoveAll(r.dataDir(name))) }

// stopped waits for a member to give up by itself, and returns why.
func (r *rig) stopped(name string) error {
	r.Helper()
	select {
	case <-r.servers[name].Done():
	case <-time.After(30 * time.Second):
		r.Fatalf("%s still runs", name)
	}
	defer r.kill(name)
	return r.servers[name].Err()
}

func (r *rig) leader() (leader string) {
	r.Helper()
	r.await("a member leads", func() bool {
		for name, s := range r.servers {
			if s.Status().Leading {
				leader = name
			}
		}
		return leader != ""
	})
	return leader
}

func (r *rig) lead(name string) {
	r.Helper()
	r.healthy()
	leader, err := r.admin.TransferLeadership(r.ctx, name)
	if err != nil || leader != name {
		r.Fatalf("transfer to %s: the leader is %q, %v", name, leader, err)
	}
	r.ready(name)
}

// healthy waits until the leader finds every running member of its own ready.
func (r *rig) healthy() (s admin.Status) {
	r.Helper()
	r.await("the members are ready", func() bool {
		s = r.servers[r.leader()].Report()
		return !slices.ContainsFunc(s.Members, func(m admin.Member) bool { return m.Ready != (r.servers[m.Name] != nil) })
	})
	return s
}

func (r *rig) wantVoters(want ...string) {
	r.Helper()
	var got []string
	for _, m := range r.healthy().Members {
		if m.Role != "learner" {
			got = append(got, m.Name)
		}
	}
	if !slices.Equal(got, want) {
		r.Fatalf("the voters are %v, want %v", got, want)
	}
}

func (r *rig) add(names ...string) {
	r.Helper()
	for _, name := range names {
		r.start(name)
		r.must(r.admin.AddMember(r.ctx, name, r.addrs[name]))
	}
}
