package replica

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// MaxMessage is the size of the longest message, and of what a frame is filled with.
const MaxMessage = wire.MaxFrame / 4

// Link is one connection to a neighbour. What arrives is all that was sent, in order,
// up to some point.
type Link struct {
	Peer int

	conn        *transport.Conn
	roundTrip   time.Duration // when it came up
	wake        wait.Signal   // of the writer
	silentBeats atomic.Int64

	mu    sync.Mutex
	queue [][]byte
}

func newLink(peer int, conn *transport.Conn, wake wait.Signal) *Link {
	return &Link{Peer: peer, conn: conn, roundTrip: conn.RoundTrip(), wake: wake}
}

// Send never waits. A frame holds what came while the last was written.
func (l *Link) Send(message []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queue = append(l.queue, message)
	l.wake.Raise()
}

func (l *Link) take() [][]byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := 0
	for size := 0; n < len(l.queue) && size < MaxMessage; n++ {
		size += len(l.queue[n]) + 4
	}
	frame := slices.Clip(l.queue[:n])
	if l.queue = l.queue[n:]; len(l.queue) > 0 {
		l.wake.Raise()
	}
	return frame
}
