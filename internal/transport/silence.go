package transport

import (
	"errors"
	"os"
	"sync"
	"time"
)

// A peer is given up for silence, never for slowness: no limit covers a whole
// frame, call or snapshot, so a path that carries any bytes drains any backlog.
const (
	// PingInterval is how often a busy link asks for a sign of life. QUIC's own
	// idle timeout is far too slow to notice a dead peer.
	PingInterval = 100 * time.Millisecond
	// DeadAfter is the silence after which either side gives a connection up.
	DeadAfter = 2 * time.Second
	// RestInterval is the longest pause between the pings of an idle link. It is
	// well within the 30 s for which firewalls commonly remember a UDP flow.
	RestInterval = 10 * time.Second

	restLimit = 2*RestInterval + DeadAfter
	// stallLimit ends a stream that yields nothing though packets arrive: its
	// peer's QUIC runs, and the program behind it hangs.
	stallLimit = 30 * time.Second
	// packetCheck is how often a silent stream looks for packets of its connection.
	packetCheck = DeadAfter / 8
	// slowFrame is how long a frame may take before Stream.Slow is told.
	slowFrame = DeadAfter / 4
)

// silence measures how long the read in progress has had no sign of life.
type silence struct {
	mu      sync.Mutex
	resting bool      // the peer is not expected to say anything soon
	began   time.Time // of the read, or the end of the rest if that is later
	alive   time.Time // the last sign of life; not before began
	packets uint64    // the connection's count at the last check; 0 before the first
}

func (w *silence) restartLocked() {
	w.began, w.packets = time.Now(), 0
	w.alive = w.began
}

func (w *silence) nextCheckLocked() time.Time {
	if w.resting {
		return w.began.Add(restLimit)
	}
	return time.Now().Add(min(packetCheck, DeadAfter-time.Since(w.alive)))
}

// Rest lets the peer be silent for longer than RestInterval, until Rouse.
func (s *Stream) Rest() {
	s.silence.mu.Lock()
	defer s.silence.mu.Unlock()
	s.silence.resting = true
}

// Rouse ends a rest, and reports whether there was one. The peer then has
// DeadAfter to show that it is alive.
func (s *Stream) Rouse() bool {
	w := &s.silence
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.resting {
		return false
	}
	w.resting = false
	w.restartLocked()
	_ = s.SetReadDeadline(w.nextCheckLocked())
	return true
}

func (s *Stream) beginRead() {
	s.silence.mu.Lock()
	defer s.silence.mu.Unlock()
	s.silence.restartLocked()
	_ = s.SetReadDeadline(s.silence.nextCheckLocked())
}

// keepWaiting sets the next check, unless the peer has been silent for too long.
// Any packet counts: this stream may be waiting behind others in a long queue.
func (s *Stream) keepWaiting() bool {
	w, packets := &s.silence, s.conn.ConnectionStats().PacketsReceived
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.packets != 0 && packets != w.packets && time.Since(w.began) < stallLimit {
		w.alive = time.Now()
	}
	w.packets = packets
	next := w.nextCheckLocked()
	_ = s.SetReadDeadline(next)
	return next.After(time.Now())
}

// patientReader reads a stream until its peer falls silent.
type patientReader struct{ *Stream }

func (r patientReader) Read(p []byte) (int, error) {
	r.beginRead()
	n, err := r.Stream.Read(p)
	for n == 0 && errors.Is(err, os.ErrDeadlineExceeded) && r.keepWaiting() {
		n, err = r.Stream.Read(p)
	}
	if n == 0 {
		return 0, err
	}
	if r.frameAt.IsZero() {
		r.frameAt = time.Now()
	} else if r.Slow != nil && time.Since(r.frameAt) > slowFrame {
		r.frameAt = time.Now()
		r.Slow()
	}
	return n, nil // a lasting error comes again with the next read
}
