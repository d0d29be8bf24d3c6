package multicast_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/multicast/sender"
	"github.com/optcommit/optcommit/optdelivery"
)

const (
	delay    = time.Millisecond
	patience = 30 * time.Second
)

// journal is an application that lists what it is delivered.
type journal struct {
	member *member.Member[string]

	mu        sync.Mutex
	delivered []optdelivery.Message[string]
	guessed   []string
	restores  int
}

func (j *journal) Decode(payload []byte) (string, error) { return string(payload), nil }
func (j *journal) Admit(member.Client, string) error     { return nil }
func (j *journal) Lead(bool)                             {}
func (j *journal) Advance(time.Duration, bool)           {}
func (j *journal) TakeBack() bool                        { return true }

// Direct answers with 64 KiB.
func (j *journal) Direct(from member.Client, _ []byte) error {
	j.member.Reply(from.Sender, make([]byte, 64<<10))
	return nil
}

func (j *journal) OptDeliver(m optdelivery.Message[string]) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.guessed = append(j.guessed, m.Body)
}

func (j *journal) DefDeliver(m optdelivery.Message[string]) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.delivered = append(j.delivered, m)
}

func (j *journal) Snapshot() io.WriterTo {
	state, _ := json.Marshal(j.list())
	return strings.NewReader(string(state))
}

func (j *journal) Restore(r io.Reader) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.restores++
	return json.NewDecoder(r).Decode(&j.delivered)
}

func (j *journal) list() []optdelivery.Message[string] {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.delivered)
}

func (j *journal) sawEarly(body string) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Contains(j.guessed, body)
}

// group is a set of members on an in-memory network.
type group struct {
	t         *testing.T
	net       *testnet.Network
	authority *certs.Authority
	dir       string
	addrs     []string
	binds     map[int]string // for sockets that are not at those addresses
	journals  []*journal     // nil while killed
	conns     []net.PacketConn
	sockets   int
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want an error with %q", err, text)
	}
}

// inGroup runs f in virtual time. A goroutine that outlives the members and the
// senders fails the test, as in any bubble.
func inGroup(t *testing.T, size int, f func(t *testing.T, g *group)) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, size)
		for i := range size {
			must(t, g.start(t.Context(), i))
		}
		g.waitReady()
		f(t, g)
	})
}

// newGroup starts no member.
func newGroup(t *testing.T, size int) *group {
	g := &group{
		t: t, net: testnet.New(), dir: t.TempDir(), binds: map[int]string{},
		journals: make([]*journal, size), conns: make([]net.PacketConn, size),
	}
	var err error
	g.authority, err = certs.NewAuthority()
	must(t, err)
	for i := range size {
		g.addrs = append(g.addrs, fmt.Sprintf("127.0.0.1:%d", 7001+i))
		t.Cleanup(func() { g.kill(i) })
	}
	g.drop(func(string, string) bool { return false })
	return g
}

func (g *group) drop(f func(from, to string) bool) {
	g.net.SetRoute(func(from, to string) (time.Duration, bool) { return delay, f(from, to) })
}

func (g *group) identity(role certs.Role, name string) *certs.Identity {
	id, err := g.authority.Issue(role, 24*time.Hour, name)
	must(g.t, err)
	return id
}

func nameOf(i int) string { return fmt.Sprint("m", i+1) }

func (g *group) dirOf(i int) string { return filepath.Join(g.dir, nameOf(i)) }

func (g *group) start(ctx context.Context, i int) error {
	g.conns[i] = g.net.Listen(cmp.Or(g.binds[i], g.addrs[i]))
	config := member.Config{
		Name: nameOf(i), Dir: g.dirOf(i), Identity: g.identity(certs.RoleMember, nameOf(i)),
		PacketConn: g.conns[i], Peers: map[string]string{}, SnapshotEntries: 32,
	}
	for k, addr := range g.addrs {
		config.Peers[nameOf(k)] = addr
	}
	j := new(journal)
	_, err := member.Start(ctx, config, func(m *member.Member[string]) member.Application[string] {
		j.member = m
		return j
	})
	if err == nil {
		g.journals[i] = j
	}
	return err
}

// kill stops a member without a word to the others.
func (g *group) kill(i int) {
	if j := g.journals[i]; j != nil {
		_ = errors.Join(g.conns[i].Close(), j.member.Close())
		g.journals[i] = nil
	}
}

func (g *group) ctx() context.Context {
	ctx, cancel := context.WithTimeout(g.t.Context(), patience)
	g.t.Cleanup(cancel)
	return ctx
}

func (g *group) waitReady() {
	g.t.Helper()
	for _, j := range g.journals {
		if j != nil {
			must(g.t, j.member.Ready(g.ctx()))
		}
	}
}

func (g *group) await(what string, done func() bool) {
	g.t.Helper()
	for began := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > patience {
			g.t.Fatalf("waited in vain for %s", what)
		}
	}
}

func (g *group) leader() (i int) {
	g.t.Helper()
	g.await("a leader", func() bool {
		i = slices.IndexFunc(g.journals, func(j *journal) bool { return j != nil && j.member.Status().Leading })
		return i >= 0
	})
	return i
}

func (g *group) socket() net.PacketConn {
	g.sockets++
	return g.net.Listen(fmt.Sprintf("127.0.0.2:%d", 10000+g.sockets))
}

// dial returns a sender that has had time to reach every member, and its address.
func (g *group) dial() (*sender.Sender, string) {
	g.t.Helper()
	conn := g.socket()
	s, err := sender.Connect(g.ctx(),
		sender.Config{Members: g.addrs, Identity: g.identity(certs.RoleParticipant, "p"), PacketConn: conn})
	must(g.t, err)
	g.t.Cleanup(func() { _ = s.Close() })
	time.Sleep(200 * time.Millisecond)
	return s, conn.LocalAddr().String()
}

func send(ctx context.Context, s *sender.Sender, body string) error {
	seq, err := s.Send(ctx, []byte(body))
	if err != nil {
		return err
	}
	return s.Wait(ctx, seq)
}

// agreed waits for n def-deliveries on each running member, and requires the same
// messages with the same stamps on all, in each sender's order with no repeat.
func (g *group) agreed(n int) (first []optdelivery.Message[string]) {
	g.t.Helper()
	for i, j := range g.journals {
		if j == nil {
			continue
		}
		g.await(fmt.Sprintf("%d messages at %s", n, nameOf(i)), func() bool { return len(j.list()) >= n })
		if first == nil {
			first = j.list()
		}
		if got := j.list(); len(got) != n || !slices.Equal(got, first) {
			g.t.Fatalf("%s has %d messages, of %d sent; same as on the first member: %v", nameOf(i), len(got), n,
				slices.Equal(got, first))
		}
	}
	last := map[optdelivery.Sender]uint64{}
	for i, m := range first {
		if last[m.Sender]++; m.Seq != last[m.Sender] || i > 0 && m.Stamp < first[i-1].Stamp {
			g.t.Fatalf("delivery %d is out of order: %+v", i, m)
		}
	}
	return first
}
