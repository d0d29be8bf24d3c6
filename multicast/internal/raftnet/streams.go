package raftnet

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// reachLimit is how long a call waits for a member that is not connected.
	reachLimit = 2 * time.Second
	// openLimit is for a member that is connected, but has its limit of streams.
	openLimit = 30 * time.Second
)

var errHung = errors.New("this member's disk hangs")

// streams is a raft.StreamLayer on the connections between members.
type streams struct {
	Config
	ctx      context.Context // ends when the member stops
	incoming chan net.Conn
	closed   context.Context // ends a little later, when Raft closes its transport
	close    context.CancelFunc

	congestion congestion
	deposed    func() bool // no large call that is under way can be of use
}

func (s *streams) reach(a raft.ServerAddress) error {
	ctx, cancel := context.WithTimeout(s.ctx, reachLimit)
	defer cancel()
	return s.Peers.Reach(ctx, a)
}

func (s *streams) Dial(a raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	if s.Hung() {
		return nil, errHung
	}
	if err := s.reach(a); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(s.ctx, openLimit)
	defer cancel()
	stream, err := s.Peers.OpenRaft(ctx, a)
	if err != nil {
		return nil, err
	}
	return outgoing{stream, s}, nil
}

func (s *streams) Accept() (net.Conn, error) {
	select {
	case c := <-s.incoming:
		return c, nil
	case <-s.closed.Done():
		return nil, net.ErrClosed
	}
}

func (s *streams) Close() error {
	s.close()
	return nil
}

func (s *streams) Addr() net.Addr  { return s }
func (s *streams) Network() string { return "optcommit" }
func (s *streams) String() string  { return string(s.Address) }
