package replica

import (
	"context"
	"crypto/sha256"
	"errors"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// EventKind says what has happened on a link.
type EventKind uint8

// A link comes up once, then brings messages, and goes down once. A neighbour's next
// link comes up only after that.
const (
	Up EventKind = iota
	Received
	Down
)

// Event is news of a link.
type Event struct {
	Kind     EventKind
	Link     *Link
	Messages [][]byte // of one frame
}

// Mesh keeps a link to each neighbour. The site with the higher number dials.
//
// A link goes down when its neighbour has been silent for a number of this site's own
// beats, so a stall of the whole machine accuses nobody.
type Mesh struct {
	config     Config
	ctx        context.Context
	stop       context.CancelFunc
	workers    sync.WaitGroup
	endpoint   *transport.Endpoint
	neighbours map[int]*neighbour
	events     chan Event
}

type neighbour struct {
	mu   sync.Mutex // held from a link's Up to its Down
	link atomic.Pointer[Link]
}

// Join starts to make links. Each neighbour must list this site too.
func Join(ctx context.Context, c Config, neighbours []int) (*Mesh, error) {
	// The key lets the neighbours of a restarted site notice at once. It is no secret,
	// which would matter only beyond loopback.
	resetKey := sha256.Sum256([]byte(c.Dir))
	m := &Mesh{
		config: c, endpoint: transport.NewEndpoint(c.Conn, c.Identity, resetKey[:]),
		neighbours: map[int]*neighbour{}, events: make(chan Event, 1024),
	}
	if err := m.endpoint.Listen(); err != nil {
		m.endpoint.Close()
		return nil, err
	}
	m.ctx, m.stop = context.WithCancel(ctx)
	for _, peer := range neighbours {
		m.neighbours[peer] = new(neighbour)
	}
	for _, peer := range neighbours {
		if peer < c.Self {
			d := &dialler{mesh: m, peer: peer, wake: wait.NewSignal()}
			m.workers.Go(func() { m.endpoint.Keep(m.ctx, c.Addresses[peer], d, d.wake) })
		}
	}
	m.workers.Go(m.accept)
	m.workers.Go(m.beat)
	return m, nil
}

// Events must be read without long pauses, or links go down.
func (m *Mesh) Events() <-chan Event { return m.events }

// Close ends all links.
func (m *Mesh) Close() {
	m.stop()
	m.endpoint.Close()
	m.workers.Wait()
}

func (m *Mesh) post(e Event) {
	select {
	case m.events <- e:
	case <-m.ctx.Done():
	}
}

// carry takes the place of any earlier link to the neighbour, and keeps it until down is called.
func (m *Mesh) carry(l *Link) (down func()) {
	n := m.neighbours[l.Peer]
	if old := n.link.Swap(l); old != nil {
		old.conn.Close(nil)
	}
	n.mu.Lock()
	m.post(Event{Kind: Up, Link: l})
	return func() {
		defer n.mu.Unlock()
		n.link.CompareAndSwap(l, nil)
		m.post(Event{Kind: Down, Link: l})
	}
}

func (m *Mesh) receive(l *Link, messages [][]byte) {
	if l.silentBeats.Store(0); len(messages) > 0 {
		m.post(Event{Kind: Received, Link: l, Messages: messages})
	}
}

func (m *Mesh) beat() {
	for wait.Sleep(m.ctx, transport.PingInterval) {
		for _, n := range m.neighbours {
			l := n.link.Load()
			// A ping's answer takes a round trip, which is no silence.
			if l != nil && time.Duration(l.silentBeats.Add(1)-1)*transport.PingInterval >= m.config.Silence+l.roundTrip {
				l.conn.Close(errors.New("the neighbour is silent"))
			}
		}
	}
}

func (m *Mesh) accept() {
	for {
		conn, err := m.endpoint.Accept(m.ctx)
		if err != nil {
			return
		}
		m.workers.Go(func() { conn.Close(m.serve(conn)) })
	}
}

// serve is the listening end of a link. It answers each ping with a frame.
func (m *Mesh) serve(conn *transport.Conn) error {
	stream, err := conn.Accept(m.ctx)
	if err != nil {
		return err
	}
	var peer int
	_, err = stream.Greet(func(h *wire.Hello) (_ *wire.Welcome, err error) {
		if peer, err = strconv.Atoi(h.From); err != nil || m.neighbours[peer] == nil {
			return nil, transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "%q is not a neighbour of this site", h.From)
		}
		return new(wire.Welcome), nil
	})
	if err != nil {
		return err
	}
	l, pinged := newLink(peer, conn, wait.NewSignal()), new(atomic.Bool)
	defer m.carry(l)()
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	m.workers.Go(func() {
		for l.wake.Await(ctx) {
			runtime.Gosched() // as the product does, to let the frame fill
			down := &wire.Down{Direct: l.take()}
			if (pinged.Swap(false) || len(down.Direct) > 0) && stream.WriteFrame(down) != nil {
				return
			}
		}
	})
	for {
		up := new(wire.Up)
		if err := stream.ReadFrame(up); err != nil {
			return err
		}
		if m.receive(l, up.Direct); up.Ping != nil {
			pinged.Store(true)
			l.wake.Raise()
		}
	}
}

// dialler is the calling end of one neighbour's links, as a [transport.Link].
type dialler struct {
	mesh *Mesh
	peer int
	wake wait.Signal
	link *Link // with down, nil between links
	down func()
}

func (d *dialler) Hello() *wire.Hello {
	return &wire.Hello{Purpose: wire.Purpose_PURPOSE_PEER, From: strconv.Itoa(d.mesh.config.Self)}
}

func (d *dialler) Opened(conn *transport.Conn, _ *wire.Welcome) error {
	d.link = newLink(d.peer, conn, d.wake)
	d.down = d.mesh.carry(d.link)
	return nil
}

func (d *dialler) Fill(up *wire.Up) bool         { up.Direct = d.link.take(); return false }
func (d *dialler) Receive(down *wire.Down) error { d.mesh.receive(d.link, down.Direct); return nil }

func (d *dialler) Closed(error) {
	if d.link != nil {
		d.down()
		d.link, d.down = nil, nil
	}
}
