package transport

import (
	"bufio"
	"context"
	"errors"
	"net"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/wire"
)

const maxHello = 16 << 10

// Conn is an authenticated connection.
type Conn struct {
	Claims certs.Claims // the peer's, as are the next two
	Key    Key
	Issuer string
	quic   *quic.Conn
}

// Close ends all streams, and passes the cause on if it is a refusal.
func (c *Conn) Close(cause error) {
	r := &Refusal{Reason: "closing"}
	if errors.Is(cause, wire.ErrMalformed) {
		r = &Refusal{wire.Code_CODE_MALFORMED, cause.Error()}
	} else if refusal, ok := errors.AsType[*Refusal](cause); ok {
		r = refusal
	}
	_ = c.quic.CloseWithError(quic.ApplicationErrorCode(r.Code), r.Reason)
}

// RemoteAddr returns the peer's address.
func (c *Conn) RemoteAddr() net.Addr { return c.quic.RemoteAddr() }

// RoundTrip estimates the present one, queues included. It rises at once, and falls slowly.
func (c *Conn) RoundTrip() time.Duration {
	stats := c.quic.ConnectionStats()
	return max(stats.LatestRTT, stats.SmoothedRTT)
}

// Open starts a stream. Only its welcome shows that the peer accepted our
// certificate: a dial succeeds before that is known.
func (c *Conn) Open(ctx context.Context, hello *wire.Hello) (*Stream, *wire.Welcome, error) {
	q, err := c.quic.OpenStreamSync(ctx)
	if err != nil {
		return nil, nil, explain(err)
	}
	s := &Stream{Stream: q, conn: c.quic}
	defer context.AfterFunc(ctx, func() { _ = s.Close() })()
	hello.Version, hello.Release = wire.Version, release()
	welcome := new(wire.Welcome)
	if err = s.WriteFrame(hello); err == nil {
		err = explain(s.readGreeting(welcome))
	}
	if err == nil && welcome.Code != wire.Code_CODE_OK {
		err = &Refusal{welcome.Code, welcome.Reason}
	} else if err == nil && welcome.Version != wire.Version {
		err = Refuse(wire.Code_CODE_VERSION,
			"the member answers in wire version %d, and this program speaks version %d", welcome.Version, wire.Version)
	}
	if err != nil {
		_ = s.Close()
		return nil, nil, err
	}
	return s, welcome, nil
}

// Accept returns the next stream that the peer opens.
func (c *Conn) Accept(ctx context.Context) (*Stream, error) {
	q, err := c.quic.AcceptStream(ctx)
	return &Stream{Stream: q, conn: c.quic}, err
}

// Stream is a net.Conn that also reads and writes frames. It takes one reader
// and one writer at a time.
type Stream struct {
	*quic.Stream
	// Slow, if set, is called now and then while one frame is long in arriving.
	Slow func()

	conn    *quic.Conn
	silence silence
	in      *bufio.Reader
	frameAt time.Time // when the frame being read began to arrive, or Slow was last called
	out     []byte
}

// readGreeting takes no byte past the frame, and leaves no deadline behind, since
// Raft may go on to read the stream by itself.
func (s *Stream) readGreeting(m wire.Message) error {
	defer func() { _ = s.SetReadDeadline(time.Time{}) }()
	return wire.ReadFrame(patientReader{s}, m, maxHello)
}

// Greet reads the hello, and sends the welcome or refusal that decide returns.
func (s *Stream) Greet(decide func(*wire.Hello) (*wire.Welcome, error)) (*wire.Hello, error) {
	hello := new(wire.Hello)
	if err := s.readGreeting(hello); err != nil {
		return nil, err
	}
	var welcome *wire.Welcome
	var err error
	if hello.Version == wire.Version {
		welcome, err = decide(hello)
	} else {
		err = Refuse(wire.Code_CODE_VERSION,
			"wire version %d is not supported: this member speaks version %d", hello.Version, wire.Version)
	}
	if r, ok := errors.AsType[*Refusal](err); ok {
		welcome = &wire.Welcome{Code: r.Code, Reason: r.Reason}
	} else if err != nil {
		return nil, err
	}
	welcome.Version = wire.Version
	return hello, errors.Join(err, s.WriteFrame(welcome))
}

// ReadFrame reads one frame, however long that takes. It fails once the peer has
// been silent for DeadAfter.
func (s *Stream) ReadFrame(m wire.Message) error {
	if s.in == nil {
		s.in = bufio.NewReaderSize(patientReader{s}, 16<<10)
	}
	s.frameAt = time.Time{}
	return explain(wire.ReadFrame(s.in, m, wire.MaxFrame))
}

// WriteFrame writes one frame. After an error the stream is unusable.
func (s *Stream) WriteFrame(m wire.Message) error {
	s.out = wire.AppendFrame(s.out[:0], m)
	_, err := s.Write(s.out)
	return explain(err)
}

// Close closes both directions; quic-go's own closes only the writing one.
func (s *Stream) Close() error {
	s.CancelRead(0)
	_ = s.SetWriteDeadline(time.Now()) // releases a blocked writer
	return s.Stream.Close()
}

// LocalAddr implements net.Conn.
func (s *Stream) LocalAddr() net.Addr { return s.conn.LocalAddr() }

// RemoteAddr implements net.Conn.
func (s *Stream) RemoteAddr() net.Addr { return s.conn.RemoteAddr() }
