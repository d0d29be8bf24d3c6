package rig

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/rpc"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/loadgen/internal/host"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

// rig is optcommit as a [System].
type rig struct {
	env       Env
	site      host.Site
	sockets   []*net.UDPConn // the members'
	nodes     []*node
	databases []*database
	auditor   *participantlib.Client
	closers   []func() error
}

// node is a host as the rig sees it.
type node struct {
	name     string
	parties  host.Assignment
	load     traffic.Load
	rpc      *rpc.Client
	child    *proc.Child // nil for the host in this process
	liveHeap atomic.Uint64
}

func (n *node) isMember() bool      { return len(n.parties.Members) > 0 }
func (n *node) isParticipant() bool { return len(n.parties.Participants) > 0 }
func (n *node) isInitiator() bool   { return n.parties.Initiator }

func call[Reply any](ctx context.Context, n *node, method string, arg any) (Reply, error) {
	reply, err := proc.Call[Reply](ctx, n.rpc, "Host."+method, arg)
	if err != nil && n.child != nil {
		err = fmt.Errorf("%s: %w", n.name, err)
	}
	return reply, err
}

func only(nodes []*node, keep func(*node) bool) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return !keep(n) })
}

func (r *rig) start(ctx context.Context) (err error) {
	s := r.env.Settings
	r.site = host.Site{Settings: s, Dir: r.env.Dir, Tag: strings.ToLower(rand.Text()[:8])}
	for range s.Listeners() {
		udp, err := network.Listen()
		if err != nil {
			return err
		}
		r.closers = append(r.closers, func() error { _ = udp.Close(); return nil }) // a host may have closed it
		r.sockets = append(r.sockets, udp)
		r.site.MemberPorts = append(r.site.MemberPorts, network.Port(udp.LocalAddr()))
	}
	if s.Cluster == nil {
		if err := r.issueCertificates(); err != nil {
			return err
		}
	}
	if err := r.startDatabases(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, s.Patience(), fmt.Errorf("the cluster did not answer within %v", s.Patience()))
	defer cancel()
	r.assign()
	if err := r.launch(ctx, r.nodes); err != nil || s.Reference() {
		return err
	}
	if r.auditor, err = participantlib.Connect(ctx, r.site.ClientConfig()); err != nil {
		return err
	}
	r.closers = append(r.closers, r.auditor.Close)
	return nil
}

func (r *rig) issueCertificates() error {
	authority, err := certs.NewAuthority()
	if err != nil {
		return err
	}
	issue := func(dir string, role certs.Role, name string) error {
		id, err := authority.Issue(role, time.Duration(r.env.Settings.Duration+r.env.Settings.Warmup)+365*24*time.Hour, name)
		if err != nil {
			return err
		}
		return id.Save(r.site.CertDir(dir))
	}
	for i := range r.sockets {
		if err := issue(host.MemberName(i), certs.RoleMember, host.MemberName(i)); err != nil {
			return err
		}
	}
	return issue(host.ClientCerts, certs.RoleParticipant, "*")
}

// assign shares out the parties among nodes.
func (r *rig) assign() {
	s := r.env.Settings
	add := func(name string) *node {
		if s.Processes || len(r.nodes) == 0 {
			r.nodes = append(r.nodes, &node{name: name, parties: host.Assignment{Site: r.site}})
		}
		return r.nodes[len(r.nodes)-1]
	}
	for i := range s.Members {
		n := add(host.MemberName(i))
		n.parties.Members = append(n.parties.Members, i)
	}
	for p := range s.Participants {
		n := add(workload.StoreName(p))
		n.parties.Participants = append(n.parties.Participants, p)
		if s.Reference() {
			n.parties.Sites = append(n.parties.Sites, p)
		}
	}
	shares := s.InitiatorCount()
	for i := range shares {
		first, next := s.Clients*i/shares, s.Clients*(i+1)/shares
		n := add(fmt.Sprint("initiator", i+1))
		n.parties.Initiator = true
		if s.Reference() {
			n.parties.Sites = append(n.parties.Sites, s.Participants+i)
		}
		n.load = traffic.Load{Workload: s.Spec, First: first, Count: next - first, Seed: s.Seed}
		n.load.Rate = s.Rate * float64(n.load.Count) / float64(s.Clients)
	}
}

// launch starts nodes all at once, since members wait for each other.
func (r *rig) launch(ctx context.Context, nodes []*node) error {
	start := r.embed
	if r.env.Settings.Processes {
		start = r.spawn
	}
	for _, n := range nodes {
		if err := start(ctx, n); err != nil {
			return err
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, n := range nodes {
		group.Go(func() error {
			_, err := call[host.None](ctx, n, "Start", n.parties)
			return err
		})
	}
	return group.Wait()
}

// embed gives n a host in this process.
func (r *rig) embed(ctx context.Context, n *node) error {
	log, err := os.Create(filepath.Join(r.env.Dir, "loadgen.log"))
	if err != nil {
		return err
	}
	h := host.New(context.WithoutCancel(ctx), host.Env{
		Sink:   r.env.Sink,
		Meter:  r.env.Meter,
		Logger: host.NewLogger(lossy{log}),
		Socket: func(member int) (*net.UDPConn, error) { return r.sockets[member], nil },
		Fail:   r.env.Fail,
	})
	near, far := net.Pipe()
	server := rpc.NewServer()
	n.rpc = rpc.NewClient(near)
	r.closers = append(r.closers, log.Close, n.rpc.Close, h.Close)
	err = server.Register(h)
	go server.ServeConn(far)
	return err
}

// lossy drops a line that it cannot write, such as one from a Raft goroutine
// that outlives its member. zerolog would complain on standard error.
type lossy struct{ io.Writer }

func (l lossy) Write(p []byte) (int, error) {
	_, _ = l.Writer.Write(p)
	return len(p), nil
}

// spawn gives n a host in a new process.
func (r *rig) spawn(_ context.Context, n *node) (err error) {
	spec := proc.Spec{
		Name:    n.name,
		Dir:     r.env.Dir,
		Stream:  func(s io.Reader) { host.ReadStream(s, r.env.Sink, r.env.Meter, n.liveHeap.Store) },
		Crashed: r.env.Fail,
	}
	if listeners := slices.Concat(n.parties.Members, n.parties.Sites); len(listeners) > 0 {
		if spec.Socket, err = r.sockets[listeners[0]].File(); err != nil {
			return err
		}
		defer spec.Socket.Close()
	}
	if n.child, err = proc.Start(spec); err != nil {
		return err
	}
	n.rpc = n.child.RPC
	return nil
}

func (r *rig) Drive(ctx context.Context) error { return drive(ctx, r.nodes) }

func drive(ctx context.Context, nodes []*node) error {
	for _, n := range only(nodes, (*node).isInitiator) {
		if _, err := call[host.None](ctx, n, "Drive", n.load); err != nil {
			return err
		}
		n.load.Seed += 1 << 32 // after a restart, new transactions
	}
	return nil
}

func (r *rig) Drain(ctx context.Context) error {
	var group errgroup.Group
	for _, n := range only(r.nodes, (*node).isInitiator) {
		group.Go(func() error {
			_, err := call[host.None](ctx, n, "Drain", r.env.Settings.Patience())
			return err
		})
	}
	return cmp.Or(group.Wait(), r.releaseCluster(ctx))
}

func (r *rig) Close(failed bool) error {
	var children []*proc.Child
	for _, n := range only(r.nodes, func(n *node) bool { return n.child != nil }) {
		if children = append(children, n.child); failed {
			n.child.Dump()
		}
	}
	proc.Kill(children...)
	var errs []error
	for _, closer := range slices.Backward(r.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(errs...)
}
