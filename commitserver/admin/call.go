package admin

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

var (
	errNoAnswer = errors.New("no answer")
	errClosed   = errors.New("the admin client is closed")
	errRefused  = errors.New("the cluster refuses this caller")
)

// query asks the leader or, with none, the member that has applied the most.
func (c *Client) query(ctx context.Context, r *wire.AdminRequest) (*wire.AdminReply, error) {
	request, err := proto.Marshal(r)
	if err != nil {
		return nil, err
	}
	s, err := c.survey(ctx, forReport)
	if err != nil {
		return nil, err
	} else if err := s.checkOneCluster(); err != nil {
		return nil, err
	}
	to := s.choice()
	reply, err := c.call(ctx, to.addr, to.patience, request)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", to.addr, err)
	}
	return reply, failure(reply)
}

// change has the leader carry out a request, through any change of leader.
func (c *Client) change(ctx context.Context, r *wire.AdminRequest) (*wire.AdminReply, error) {
	request, err := proto.Marshal(r)
	if err != nil {
		return nil, err
	}
	var unsent error // why no leader has had the request; nil once one may have
	for to, sent := *c.last.Load(), false; ; to = (choice{}) {
		if !to.usable {
			switch s, err := c.survey(ctx, forChange); {
			case errors.Is(err, errRefused), errors.Is(err, errClosed):
				return nil, err
			case err != nil && (unsent == nil || ctx.Err() == nil):
				unsent = err
			case err != nil: // cut short, it knows less than the one before
			case s.checkOneCluster() != nil:
				return nil, s.checkOneCluster()
			default:
				to, unsent = s.choice(), fmt.Errorf("no leader was found, so nothing was changed%s", s.problems())
			}
		}
		if to.usable {
			reply, err := c.call(ctx, to.addr, to.patience, request)
			if err == nil && reply.Failure != wire.Failure_FAILURE_NOT_LEADER {
				return reply, failure(reply)
			} else if transport.Lasting(err) {
				return nil, err
			}
			sent = true
		}
		switch {
		case wait.Sleep(ctx, transport.PingInterval/4):
		case sent:
			return nil, errors.New("the leader has not confirmed the change in time, and it may yet take effect; " +
				"it is safe to ask again, with a longer timeout")
		default:
			return nil, unsent
		}
	}
}

func failure(reply *wire.AdminReply) error {
	if reply.Failure != wire.Failure_FAILURE_NONE {
		return errors.New(reply.Reason)
	}
	return nil
}

// call makes one request, in a session of its own. patience is for the handshake
// alone: the look-up comes before it, and after it only silence ends the call.
func (c *Client) call(
	ctx context.Context, addr string, patience time.Duration, request []byte,
) (*wire.AdminReply, error) {
	if err := c.endpoint.LookUp(ctx, addr); err != nil {
		return nil, err
	}
	dialCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := c.endpoint.Dial(dialCtx, addr)
	var reply *wire.AdminReply
	if err == nil {
		reply, err = exchange(ctx, conn, request)
	}
	timeout, ok := errors.AsType[net.Error](err)
	if err != nil && !transport.Named(err) && (ctx.Err() != nil || ok && timeout.Timeout()) {
		err = errNoAnswer
	}
	return reply, err
}

// exchange sends a request, pings until the reply comes, and closes conn.
func exchange(ctx context.Context, conn *transport.Conn, request []byte) (*wire.AdminReply, error) {
	var pinging sync.WaitGroup
	defer pinging.Wait()
	defer conn.Close(nil)
	key := make([]byte, wire.SenderKeySize)
	_, _ = rand.Read(key) // never fails
	stream, _, err := conn.Open(ctx, &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: key, Speaks: wire.Newest})
	if err != nil {
		return nil, err
	}
	session, end := context.WithCancel(ctx)
	defer end()
	pinging.Go(func() {
		up := &wire.Up{Direct: [][]byte{wire.Append(nil, &wire.Query{Admin: request})}}
		for stream.WriteFrame(up) == nil && wait.Sleep(session, transport.PingInterval) {
			up = &wire.Up{Ping: []byte{0}}
		}
		conn.Close(nil)
	})
	for {
		down := new(wire.Down)
		if err := stream.ReadFrame(down); err != nil {
			return nil, err
		}
		for _, payload := range down.Direct {
			notice, reply := new(wire.Notice), new(wire.AdminReply)
			if err := notice.UnmarshalVT(payload); err != nil {
				return nil, err
			} else if len(notice.Admin) > 0 {
				return reply, proto.Unmarshal(notice.Admin, reply)
			}
		}
	}
}
