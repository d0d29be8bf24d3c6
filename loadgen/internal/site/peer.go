package site

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
)

const (
	// A message is its kind, the sender's state, the three parts of a Txn, and the voters.
	messageSize = 1 + 1 + 1 + 8 + 8 + 8
	// maxQueued messages fit in one frame. Further ones are lost, and sent again.
	maxQueued = wire.MaxFrame / (2 * messageSize)
)

// peer is the connection to another site. The one with the higher number dials,
// and there a peer is a [transport.Link].
type peer struct {
	site        *Site
	id          protocol.Site
	silentBeats atomic.Int64
	met         chan struct{}
	meet        sync.Once

	mu    sync.Mutex
	wake  wait.Signal // of the present stream's writer; nil if there is none
	queue [][]byte
}

// resetKey lets the peers of a restarted site notice at once. It is no secret,
// which would matter only beyond loopback.
func (s *Site) resetKey() []byte {
	key := sha256.Sum256([]byte(s.config.Path))
	return key[:]
}

func (s *Site) connect() {
	for id, p := range s.peers {
		if id < s.config.Self {
			link := &dialler{peer: p, signal: wait.NewSignal()}
			s.workers.Go(func() { s.endpoint.Keep(s.ctx, s.config.Addresses[id], link, link.signal) })
		}
	}
	s.workers.Go(func() {
		for {
			conn, err := s.endpoint.Accept(s.ctx)
			if err != nil {
				return
			}
			s.workers.Go(func() { conn.Close(s.serve(conn)) })
		}
	})
}

func (p *peer) send(t protocol.Txn, e protocol.Effect) {
	m := append(make([]byte, 0, messageSize), byte(e.Kind), byte(e.State), byte(t.Initiator))
	m = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(m, t.Serial), uint64(t.Participants))
	m = binary.BigEndian.AppendUint64(m, uint64(e.Voters))
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wake != nil && len(p.queue) < maxQueued {
		p.queue = append(p.queue, m)
		p.wake.Raise()
	}
}

func (p *peer) receive(messages [][]byte) error {
	p.silentBeats.Store(0)
	for _, m := range messages {
		if len(m) != messageSize || protocol.Kind(m[0]) > protocol.Abandon {
			return fmt.Errorf("%w: %x is no message", wire.ErrMalformed, m)
		}
		t := protocol.Txn{
			Initiator: protocol.Site(m[2]), Serial: binary.BigEndian.Uint64(m[3:]),
			Participants: protocol.Set(binary.BigEndian.Uint64(m[11:])),
		}
		p.site.receive(t, protocol.Event{
			Kind: protocol.Kind(m[0]), From: p.id, State: protocol.State(m[1]),
			Voters: protocol.Set(binary.BigEndian.Uint64(m[19:])),
		})
	}
	return nil
}

func (p *peer) open(wake wait.Signal) {
	p.silentBeats.Store(0)
	p.mu.Lock()
	p.wake, p.queue = wake, nil
	p.mu.Unlock()
	p.meet.Do(func() { close(p.met) })
}

func (p *peer) close(wake wait.Signal) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wake == wake {
		p.wake, p.queue = nil, nil
	}
}

// take gives the waiting messages to the present stream's writer.
func (p *peer) take(wake wait.Signal) (messages [][]byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wake == wake {
		messages, p.queue = p.queue, nil
	}
	return messages
}

type dialler struct {
	*peer
	signal wait.Signal
}

func (d *dialler) Hello() *wire.Hello {
	return &wire.Hello{Purpose: wire.Purpose_PURPOSE_PEER, From: strconv.Itoa(int(d.site.config.Self))}
}

func (d *dialler) Opened(*transport.Conn, *wire.Welcome) error { d.open(d.signal); return nil }
func (d *dialler) Fill(up *wire.Up) bool                       { up.Direct = d.take(d.signal); return false }
func (d *dialler) Receive(down *wire.Down) error               { return d.receive(down.Direct) }
func (d *dialler) Closed(error)                                { d.close(d.signal) }

// serve is the listening end of a connection. It answers each ping with a frame.
func (s *Site) serve(conn *transport.Conn) error {
	stream, err := conn.Accept(s.ctx)
	if err != nil {
		return err
	}
	var p *peer
	_, err = stream.Greet(func(h *wire.Hello) (*wire.Welcome, error) {
		id, err := strconv.ParseUint(h.From, 10, 8)
		if p = s.peers[protocol.Site(id)]; err != nil || p == nil {
			return nil, transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "%q is not a peer of this site", h.From)
		}
		// An initiator that dials again may have restarted and lost its transactions.
		s.abandon(func(t protocol.Txn, _ *branch) bool { return t.Initiator == p.id })
		return new(wire.Welcome), nil
	})
	if err != nil {
		return err
	}
	wake, pinged := wait.NewSignal(), new(atomic.Bool)
	p.open(wake)
	defer p.close(wake)
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	s.workers.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-wake:
				runtime.Gosched() // as the product does, to let the frame fill
			}
			down := &wire.Down{Direct: p.take(wake)}
			if (pinged.Swap(false) || len(down.Direct) > 0) && stream.WriteFrame(down) != nil {
				return
			}
		}
	})
	for err == nil {
		up := new(wire.Up)
		if err = stream.ReadFrame(up); err == nil {
			err = p.receive(up.Direct)
		}
		if up.Ping != nil {
			pinged.Store(true)
			wake.Raise()
		}
	}
	return err
}
