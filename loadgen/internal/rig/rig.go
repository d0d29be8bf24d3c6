package rig

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/loadgen/internal/host"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/network"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
)

// startLead is time for the initiators to hear of their first turn.
const startLead = 10 * time.Millisecond

// rig is optcommit, or a reference protocol, as a [System].
type rig struct {
	env       Env
	site      host.Site
	sockets   []*net.UDPConn // the members'
	nodes     []*node
	databases []*database
	auditor   *participantlib.Client
	closers   []func() error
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
	patience := s.Patience()
	if s.Cluster != nil { // it has nothing to start, and the address may be wrong
		patience = 15 * time.Second
	}
	silent := fmt.Errorf("the cluster at %s (UDP) did not answer within %v",
		strings.Join(r.site.Addresses(), ", "), patience)
	ctx, cancel := context.WithTimeoutCause(ctx, patience, silent)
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
	for p := range s.StoreCount() {
		n := add(workload.StoreName(p))
		n.parties.Participants = append(n.parties.Participants, p)
		if s.Reference() {
			n.parties.Sites = append(n.parties.Sites, p)
		}
		if s.Replicas > 0 { // which are compared with each other, as members are
			n.parties.Members = append(n.parties.Members, p)
		}
	}
	shares := s.InitiatorCount()
	for i := range shares {
		first, next := s.Clients*i/shares, s.Clients*(i+1)/shares
		n := add(fmt.Sprint("initiator", i+1))
		n.parties.Initiator = true
		if s.Reference() {
			n.parties.Sites = append(n.parties.Sites, s.StoreCount()+i)
		}
		n.load = traffic.Load{
			Workload: s.Spec, First: first, Count: next - first, Rate: s.Rate / float64(shares), Seed: s.Seed,
		}
	}
	if s.IdleClients > 0 {
		add(idleNode)
	}
}

func (r *rig) Drive(ctx context.Context) error {
	if rate := r.env.Settings.Rate; rate > 0 { // the initiators take turns
		origin := measure.Now() + startLead
		for i, n := range only(r.nodes, (*node).isInitiator) {
			n.load.Origin = origin + time.Duration(float64(i)/rate*float64(time.Second))
		}
	}
	return drive(ctx, r.nodes)
}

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
	if err := group.Wait(); err != nil {
		return err
	}
	return r.releaseCluster(ctx)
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
