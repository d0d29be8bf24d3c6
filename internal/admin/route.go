package admin

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// Client reaches a cluster's desks. Unlike a multicast sender, it needs no leader
// and holds no connection between calls. It is for one goroutine at a time.
type Client struct {
	endpoint *transport.Endpoint
	seeds    []string
	chosen   string // the member that the last survey found best
	view     Status // and its status
}

// NewClient takes over conn. members holds the address of at least one member.
func NewClient(conn net.PacketConn, identity *certs.Identity, members []string) *Client {
	return &Client{endpoint: transport.NewEndpoint(conn, identity, nil), seeds: members}
}

// Close closes the socket.
func (c *Client) Close() { c.endpoint.Close() }

// Source returns the status of the member that gave the last report. Unless that
// member is leading, the report may be out of date.
func (c *Client) Source() Status { return c.view }

// inquire asks the best member that there is.
func (c *Client) inquire(ctx context.Context, r *wire.AdminRequest) (*wire.AdminReply, error) {
	if err := c.choose(ctx); err != nil {
		return nil, err
	}
	reply, err := c.call(ctx, c.chosen, r)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.chosen, err)
	}
	return reply, failure(reply)
}

// electionWait outlasts a survey that waits for the dead leader.
const electionWait = transport.DeadAfter + time.Second

// choose surveys, and does so again for a while if an election could succeed.
func (c *Client) choose(ctx context.Context) error {
	until := time.Now().Add(min(electionWait, remaining(ctx)/3))
	err := c.survey(ctx)
	for err == nil && !c.view.Leading && c.view.hasQuorum() && time.Now().Before(until) && transport.Sleep(ctx, transport.PingInterval) {
		err = c.survey(ctx)
	}
	return err
}

func (s Status) hasQuorum() bool {
	lead := 0 // of the voters in reach over the others
	for _, m := range s.Members {
		if m.Role != learner && m.Reachable {
			lead++
		} else if m.Role != learner {
			lead--
		}
	}
	return lead > 0
}

func remaining(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return time.Until(deadline)
	}
	return math.MaxInt64
}

func failure(reply *wire.AdminReply) error {
	if reply.Failure != wire.Failure_FAILURE_NONE {
		return errors.New(reply.Reason)
	}
	return nil
}

// order has the leader carry out a request, through any change of leader.
func (c *Client) order(ctx context.Context, r *wire.AdminRequest) (*wire.AdminReply, error) {
	sent := false
	for {
		var err error
		if !c.view.Leading {
			err = c.survey(ctx)
		}
		if c.view.Leading {
			var reply *wire.AdminReply
			reply, err = c.call(ctx, c.chosen, r)
			if err == nil && reply.Failure != wire.Failure_FAILURE_NOT_LEADER {
				return reply, failure(reply)
			}
			sent, c.view.Leading = true, false
		}
		switch {
		case errors.Is(err, errRefused) || transport.Lasting(err):
			return nil, err
		case transport.Sleep(ctx, transport.PingInterval/4):
		case sent:
			return nil, errors.New("the leader has not confirmed the change in time, and it may yet take effect; it is safe to ask again, with a longer --timeout")
		case c.chosen != "":
			return nil, errors.New("no leader was found, so nothing was changed")
		default:
			return nil, err
		}
	}
}

var errRefused = errors.New("the cluster refuses this caller")

// survey asks the seeds for their status, and the members that they name, until
// all have had their chance. Once a leader has answered that chance is brief, but
// it is there because the leader may be a remnant from before a recovery. Dead
// members get half the time that is left, so that a request can follow.
func (c *Client) survey(ctx context.Context) error {
	type result struct {
		addr  string
		reply *wire.AdminReply
		err   error
	}
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, asked := make(chan result, len(c.seeds)+maxSurveyed), []string{}
	ask := func(addr string) {
		if !slices.Contains(asked, addr) && len(asked) < cap(results) {
			asked = append(asked, addr)
			asking.Go(func() {
				reply, err := c.call(ctx, addr, &wire.AdminRequest{Action: wire.Action_ACTION_STATUS})
				if err == nil && reply.Status == nil {
					err = errors.New(reply.Reason)
				}
				results <- result{addr, reply, err}
			})
		}
	}
	for _, addr := range c.seeds {
		ask(addr)
	}
	var best result
	var problems []string
	refused := true
	for i, began := 0, time.Now(); i < len(asked); i++ {
		r := <-results
		if r.err != nil {
			problems, refused = append(problems, fmt.Sprintf("\n  %s: %v", r.addr, r.err)), refused && transport.Lasting(r.err)
			continue
		}
		if best.reply == nil || better(r.reply.Status, best.reply.Status) {
			best = r
		}
		grace := remaining(ctx) / 2
		if r.reply.Status.Leading {
			grace = max(time.Since(began), transport.PingInterval)
		}
		defer time.AfterFunc(grace, cancel).Stop()
		for _, m := range r.reply.Status.Members {
			ask(m.Address)
		}
	}
	if slices.Sort(problems); best.reply == nil && refused {
		return fmt.Errorf("%w:%s", errRefused, strings.Join(problems, ""))
	} else if best.reply == nil {
		return fmt.Errorf("no member answered:%s", strings.Join(problems, ""))
	}
	c.chosen, c.view = best.addr, decodeStatus(best.reply.Status)
	return nil
}

func better(a, b *wire.StatusReport) bool {
	switch {
	case a.Recoveries != b.Recoveries:
		return a.Recoveries > b.Recoveries
	case a.Leading != b.Leading:
		return a.Leading
	}
	return a.Applied > b.Applied
}

const maxSurveyed = 32 // beside the seeds

// call is one request, in a session of its own.
func (c *Client) call(ctx context.Context, addr string, r *wire.AdminRequest) (_ *wire.AdminReply, err error) {
	defer func() {
		if err != nil && (ctx.Err() != nil || errors.Is(err, context.DeadlineExceeded)) {
			err = errors.New("no answer")
		}
	}()
	dialCtx, cancelDial := context.WithTimeout(ctx, transport.DeadAfter)
	defer cancelDial()
	conn, err := c.endpoint.Dial(dialCtx, addr)
	if err != nil {
		return nil, err
	}
	var pinging sync.WaitGroup
	defer pinging.Wait()
	defer conn.Close(nil)
	key := make([]byte, wire.SenderKeySize)
	_, _ = rand.Read(key) // never fails
	stream, _, err := conn.Open(dialCtx, &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: key})
	if err != nil {
		return nil, err
	}
	session, end := context.WithCancel(ctx)
	defer end()
	pinging.Go(func() {
		up := &wire.Up{Direct: [][]byte{wire.Append(nil, &wire.Query{Admin: wire.Append(nil, r)})}}
		for stream.WriteFrame(up) == nil && transport.Sleep(session, transport.PingInterval) {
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
				return reply, reply.UnmarshalVT(notice.Admin)
			}
		}
	}
}
