package transport

import (
	"context"
	"runtime"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

const (
	// A short attempt keeps QUIC's back-off short, so that a member which
	// comes back is found quickly. Every third attempt allows for a slow path.
	quickDial = time.Second
	slowDial  = 3 * time.Second

	redialPause  = 20 * time.Millisecond
	refusedPause = time.Second
)

// ping is long enough for a restarted member to answer with a stateless reset.
var ping = make([]byte, 48)

// Link is the calling side of a stream to one member.
type Link interface {
	// Hello is asked for at each attempt.
	Hello() *wire.Hello
	// Opened may turn the connection down.
	Opened(*Conn, *wire.Welcome) error
	// Fill puts what is waiting into up, and reports whether some did not fit.
	Fill(up *wire.Up) (more bool)
	// Receive takes one frame. It runs beside Fill.
	Receive(*wire.Down) error
	// Closed ends every attempt, opened or not.
	Closed(error)
}

// Signal wakes one goroutine, and remembers at most one wake-up.
type Signal chan struct{}

// NewSignal returns a Signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Keep holds a link to addr open until ctx ends. Raising wake calls Fill.
func (e *Endpoint) Keep(ctx context.Context, addr string, l Link, wake Signal) {
	for attempt := 1; ctx.Err() == nil; attempt++ {
		patience := quickDial
		if attempt%3 == 0 {
			patience = slowDial
		}
		err := e.connect(ctx, addr, l, wake, patience)
		l.Closed(err)
		pause := redialPause * time.Duration(min(attempt, 5))
		if Lasting(err) {
			pause = refusedPause
		}
		Sleep(ctx, pause)
	}
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return false
	case <-timer.C:
		return true
	}
}

func (e *Endpoint) connect(ctx context.Context, addr string, l Link, wake Signal, patience time.Duration) error {
	dialCtx, cancelDial := context.WithTimeout(ctx, patience)
	defer cancelDial()
	conn, err := e.Dial(dialCtx, addr)
	if err != nil {
		return err
	}
	defer conn.Close(nil)
	helloCtx, cancelHello := context.WithTimeout(ctx, DeadAfter)
	defer cancelHello()
	stream, welcome, err := conn.Open(helloCtx, l.Hello())
	if err != nil {
		return err
	}
	if err := l.Opened(conn, welcome); err != nil {
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	defer context.AfterFunc(ctx, func() { conn.Close(nil) })()
	written := make(chan struct{})
	go func() {
		defer close(written)
		defer stop()
		write(ctx, stream, l, wake)
	}()
	for err == nil {
		down := new(wire.Down)
		if err = stream.ReadFrame(down); err == nil {
			err = l.Receive(down)
		}
	}
	stop()
	<-written
	return err
}

// write has no batching timer: a frame holds what came while the last was written.
func write(ctx context.Context, stream *Stream, l Link, wake Signal) {
	ticker := time.NewTicker(PingInterval)
	defer ticker.Stop()
	up := &wire.Up{Ping: ping}
	for {
		if l.Fill(up) {
			wake.Raise()
		}
		if len(up.Runs)+len(up.Direct)+len(up.Ping) > 0 && stream.WriteFrame(up) != nil {
			return
		}
		up.Reset()
		select {
		case <-ctx.Done():
			return
		case <-wake:
			runtime.Gosched() // those who are ready to add to the frame go first
		case <-ticker.C:
			up.Ping = ping
		}
	}
}
