package rig

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/rpc"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/loadgen/internal/host"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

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

// listeners returns the node's members or, under a reference protocol, its sites.
func (n *node) listeners() []int {
	if n.isMember() {
		return n.parties.Members
	}
	return n.parties.Sites
}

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
	if listeners := n.listeners(); listeners != nil {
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
