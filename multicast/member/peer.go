package member

import (
	"context"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// peer is the link to one member at one address. It implements transport.Link.
type peer struct {
	*peers
	id, addr string
	stop     context.CancelFunc
	wake     wait.Signal

	// Guarded by peers.mu.
	conn     *transport.Conn // nil while down
	speaks   uint32          // the member's newest version when the link last opened; 0 before that
	status   *wire.Status    // the last; never nil
	heard    time.Time       // when that came
	problem  error           // why it is down; nil before the first attempt has ended
	wanted   time.Time       // when the configuration last called for this link
	forwards []*wire.Run     // not yet written on conn
}

func (p *peer) Hello() *wire.Hello {
	h := p.self.hello(wire.Purpose_PURPOSE_PEER, p.id)
	h.Advertised, h.Dialed, h.Seen = p.config.Advertise, p.addr, p.sightings.of(p.id)
	return h
}

func (p *peer) Opened(conn *transport.Conn, w *wire.Welcome) error {
	if !conn.Claims.Allows(nameOf(p.id)) {
		return transport.Refuse(wire.Code_CODE_FORBIDDEN,
			"the certificate of member %s is for %q", nameOf(p.id), conn.Claims.Names)
	}
	if err := checkSpeaks(p.id, w.Speaks, p.inForce.Load()); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conn, p.problem, p.speaks = conn, nil, max(w.Speaks, 1)
	close(p.opened)
	p.opened = make(chan struct{})
	p.config.Logger.Info().Str("peer", nameOf(p.id)).Str("address", p.addr).Msg("peer connected")
	return nil
}

func (p *peer) Fill(up *wire.Up) (more bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for size := 0; len(p.forwards) > 0 && size < wire.FrameBytes; p.forwards = p.forwards[1:] {
		up.Runs = append(up.Runs, p.forwards[0])
		size += p.forwards[0].SizeVT()
	}
	return len(p.forwards) > 0
}

func (p *peer) Receive(down *wire.Down) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if down.Status != nil {
		p.status, p.heard = down.Status, time.Now()
		p.sightings.note(p.id, down.Status.Sighting)
		p.roundTripsLocked(p.id).Add(p.conn.RoundTrip())
	}
	return nil
}

func (p *peer) Closed(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() == nil && (p.problem == nil || transport.Named(err) && err.Error() != p.problem.Error()) {
		p.config.Logger.Warn().Str("peer", nameOf(p.id)).Str("address", p.addr).Err(err).Msg("peer not reachable")
	}
	if p.conn != nil {
		p.sightings.due.Raise()
	}
	p.conn, p.problem, p.forwards = nil, err, nil
}
