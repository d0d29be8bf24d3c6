package transport

import (
	"context"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	// The first dial ends soon, so that the owner of a link hears of a problem.
	// Each further one has twice the time, for a slow path, up to lastDial.
	firstDial = time.Second
	lastDial  = 16 * time.Second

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

// Thrifty is a Link that costs next to nothing while it is not used. Its owner
// raises the link's signal when Idle becomes false, or Needed true.
type Thrifty interface {
	// Idle lets the link ping and redial as seldom as every RestInterval.
	Idle() bool
	// Needed reports whether a link that is down should be dialled at all.
	Needed() bool
	// Spacing is the least time from one frame of messages to the next, unless there
	// is a backlog. More of them then share a packet.
	Spacing() time.Duration
}

type alwaysBusy struct{}

func (alwaysBusy) Idle() bool   { return false }
func (alwaysBusy) Needed() bool { return true }

func (alwaysBusy) Spacing() time.Duration { return 0 }

// keeper runs one link.
type keeper struct {
	Link
	Thrifty
	endpoint *Endpoint
	addr     string
	wake     wait.Signal

	answered atomic.Bool // a status has come since the last ping
	asked    atomic.Bool // the member wants a ping
}

// Keep holds a link to addr open until ctx ends. Raising wake calls Fill.
func (e *Endpoint) Keep(ctx context.Context, addr string, l Link, wake wait.Signal) {
	k := &keeper{Link: l, Thrifty: alwaysBusy{}, endpoint: e, addr: addr, wake: wake}
	if t, ok := l.(Thrifty); ok {
		k.Thrifty = t
	}
	for failures := 0; ; failures++ {
		k.waitWhile(ctx, nil, func() bool { return !k.Needed() })
		if ctx.Err() != nil {
			return
		}
		patience := min(firstDial<<min(failures, 8), lastDial)
		opened, err := k.connect(ctx, patience)
		l.Closed(err)
		if opened {
			failures, patience = -1, firstDial
		}
		pause := redialPause * time.Duration(min(failures+2, 5))
		if Lasting(err) {
			pause = refusedPause
		}
		wait.Sleep(ctx, pause)
		// A fleet of idle clients must not come back all at once.
		k.waitWhile(ctx, time.After(rand.N(min(patience, RestInterval))), k.Idle)
	}
}

func (k *keeper) waitWhile(ctx context.Context, limit <-chan time.Time, condition func() bool) {
	for condition() {
		select {
		case <-k.wake:
		case <-limit:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (k *keeper) connect(ctx context.Context, patience time.Duration) (opened bool, err error) {
	dialCtx, cancelDial := context.WithTimeout(ctx, patience)
	defer cancelDial()
	conn, err := k.endpoint.dial(dialCtx, k.addr, func() bool { return !k.Idle() })
	if err != nil {
		return false, err
	}
	defer conn.Close(nil)
	stream, welcome, err := conn.Open(ctx, k.Hello())
	if err != nil {
		return false, err
	}
	if err := k.Opened(conn, welcome); err != nil {
		return false, err
	}

	ctx, stop := context.WithCancel(ctx)
	defer context.AfterFunc(ctx, func() { conn.Close(nil) })()
	written := make(chan struct{})
	go func() {
		defer close(written)
		defer stop()
		k.write(ctx, stream, welcome.AllowsRest)
	}()
	err = k.read(stream)
	stop()
	<-written
	return true, err
}

func (k *keeper) read(stream *Stream) error {
	for {
		down := new(wire.Down)
		if err := stream.ReadFrame(down); err != nil {
			return err
		}
		if down.Status != nil {
			k.answered.Store(true)
		}
		if down.Status.GetWantsPing() {
			k.asked.Store(true)
			k.wake.Raise()
		}
		if err := k.Receive(down); err != nil {
			return err
		}
	}
}

// write has no batching timer: a frame holds what came while the last was written.
//
// An idle link says so in a ping, and rests once that is answered. Whatever it
// writes next goes with a ping, so a dead member is noticed as soon as it matters.
func (k *keeper) write(ctx context.Context, stream *Stream, mayRest bool) {
	timer := time.NewTimer(PingInterval)
	defer timer.Stop()
	up := new(wire.Up)
	announced := false // the last ping said that the link may rest
	for due := true; ; {
		if due || announced || k.asked.Load() {
			k.asked.Store(false)
			k.answered.Store(false)
			announced = mayRest && k.Idle()
			up.Ping, up.Resting = ping, announced
			stream.Rouse()
			timer.Reset(PingInterval)
		}
		more := k.Fill(up)
		if more {
			k.wake.Raise()
		}
		if len(up.Runs)+len(up.Direct)+len(up.Ping) > 0 && stream.WriteFrame(up) != nil {
			return
		}
		if len(up.Runs) > 0 && !more {
			if spacing := k.Spacing(); spacing > 0 && ctx.Value(promptKey{}) == nil {
				wait.Sleep(ctx, spacing)
			}
		}
		up.Reset()
		if due = k.pause(ctx, timer); due && announced && k.answered.Load() {
			stream.Rest()
			timer.Reset(RestInterval - rand.N(RestInterval/4))
			k.pause(ctx, timer)
		}
		if ctx.Err() != nil {
			return
		}
	}
}

// pause waits for something to write, and reports whether that is the timer's ping.
func (k *keeper) pause(ctx context.Context, timer *time.Timer) (due bool) {
	select {
	case <-ctx.Done():
	case <-k.wake:
		runtime.Gosched() // those who are ready to add to the frame go first
	case <-timer.C:
		return true
	}
	return false
}
