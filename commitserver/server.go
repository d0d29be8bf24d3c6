// Package commitserver is one member of a commit cluster, for embedding; the
// commitsrv program is a thin wrapper around it. A cluster of 3 members survives
// the loss of one, and a cluster of 5 the loss of two. A cluster of 1 is plain
// two-phase commit, and blocks while it is down.
//
// The server joins the decision rules to uniform multicast. Every member runs the
// rules on def-delivery and answers questions from the result. The leader also
// runs them on opt-delivery, to send prepares and opt-commits early, and requests
// an abort when a vote stays missing.
package commitserver

import (
	"cmp"
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/internal/adminserver"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/multicast/member"
)

// Config describes one member. Name, Dir, Identity and an address are required.
type Config struct {
	// Name is unique in the cluster, and must be allowed by Identity.
	Name string
	// Dir holds the log and the snapshots. It is created if it is missing.
	Dir string
	// Identity must have the role member.
	Identity *certs.Identity

	// Listen is the UDP address to bind, unless PacketConn is set. The server
	// closes PacketConn when it stops.
	Listen     string
	PacketConn net.PacketConn
	// Advertise is the address at which others reach this member. The default is
	// its entry in Peers, or else the bound address.
	Advertise string

	// Peers maps the founding members' names to their addresses, and is the same
	// on all of them. The cluster is founded once all have been up together. With
	// no Peers, the member founds a cluster of one.
	Peers map[string]string
	// Join makes an empty directory found nothing, and wait to be added.
	Join bool
	// PreferredLeader names the member that should lead whenever it is healthy:
	// the one nearest to the contended stores. Give all members the same.
	PreferredLeader string

	// ElectionTimeout is the silence after which a follower may stand for
	// election. Keep it above four round trips between members. Default: 200 ms.
	ElectionTimeout time.Duration
	// VoteTimeout is how long a leader waits for a missing vote. Default: 2 s.
	VoteTimeout time.Duration
	// Retention is how long after its deadline a commit can be asked about. Past
	// MaxRetained commits that is shortened for all clients, down to nothing. A
	// commit is always kept until its deadline, so the number kept can reach the
	// commit rate times the timeout. A leader writes its values to the log.
	// Defaults: 2 minutes and 1,000,000.
	Retention   time.Duration
	MaxRetained int
	// SnapshotEntries is the number of log entries between snapshots, or fewer
	// if they reach 64 MiB; a quarter as many are kept for followers that lag.
	// Default: 16,384.
	SnapshotEntries uint64

	// Logger receives Raft's output too. The zero value logs nothing.
	Logger zerolog.Logger
}

// Server is a running member.
type Server struct {
	config  Config
	member  *member.Member[*txn.Command]
	rules   *rules
	admin   *adminserver.Handler
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Start opens the data directory and begins to serve. It does not wait for a
// leader: see [Server.Ready]. ctx bounds the start, and not the server's life.
func Start(ctx context.Context, config Config) (*Server, error) {
	config.VoteTimeout = cmp.Or(config.VoteTimeout, 2*time.Second)
	config.Retention = cmp.Or(config.Retention, decide.DefaultRetention)
	config.MaxRetained = cmp.Or(config.MaxRetained, decide.DefaultMaxRetained)
	if config.VoteTimeout < 0 || config.Retention < 0 || config.MaxRetained < 0 || config.MaxRetained > 1<<30 {
		if config.PacketConn != nil {
			_ = config.PacketConn.Close()
		}
		return nil, errors.New("the vote timeout and the retention must be positive, and the retention cap from 1 to 2^30")
	}
	s := &Server{config: config, rules: newRules(config.Logger)}
	var err error
	s.member, err = member.Start(ctx, member.Config{
		Name: config.Name, Dir: config.Dir, Identity: config.Identity,
		Listen: config.Listen, PacketConn: config.PacketConn, Advertise: config.Advertise,
		Peers: config.Peers, Join: config.Join, ElectionTimeout: config.ElectionTimeout,
		SnapshotEntries: config.SnapshotEntries, Logger: config.Logger,
	}, func(m *member.Member[*txn.Command]) member.Application[*txn.Command] {
		s.rules.member = m
		s.admin = adminserver.New(m, s.rules.read, config.Logger)
		return clients{s.rules, s.admin}
	})
	if err != nil {
		return nil, err
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.workers.Go(func() { s.coordinate(ctx) })
	s.workers.Go(func() { s.preferLeader(ctx) })
	s.workers.Go(func() { s.admin.Run(ctx) })
	s.workers.Go(func() {
		<-s.member.Done()
		s.stop()
	})
	return s, nil
}

// Ready waits until the member leads, or has caught up with the leader.
func (s *Server) Ready(ctx context.Context) error {
	err := s.member.Ready(ctx)
	if err == nil {
		s.startCounting()
	}
	return err
}

// Done is closed once the server has stopped: by Close, or because of Err.
func (s *Server) Done() <-chan struct{} { return s.member.Done() }

// Err returns what stopped the server, such as a full or damaged disk. It is nil
// while the server runs, and after Close.
func (s *Server) Err() error { return s.member.Err() }

// Close stops the server at once. If it leads, the others must hold an election.
func (s *Server) Close() error {
	s.stop()
	err := s.member.Close()
	s.workers.Wait()
	return err
}

// Shutdown hands over leadership if it can before ctx ends, and then closes.
func (s *Server) Shutdown(ctx context.Context) error {
	s.stop()
	if status := s.member.Status(); status.Leader == status.Name && len(status.Members) > 1 {
		if err := s.member.TransferLeadership(ctx, ""); err != nil {
			s.config.Logger.Warn().Err(err).Msg("stopping without a successor")
		} else {
			wait.Sleep(ctx, transport.PingInterval) // help the successor to its first commit
		}
	}
	return s.Close()
}

// Status returns the member's view of itself and of the cluster.
func (s *Server) Status() member.Status {
	status := s.member.Status()
	if status.Problem == "" {
		s.startCounting()
	}
	return status
}
