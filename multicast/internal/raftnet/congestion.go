package raftnet

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// Congestion is remembered for four times as long as it was seen, within these
	// bounds. A moment of packet loss must not slow down the next failover, and a
	// transfer that keeps losing packets has long pauses.
	briefCongestion = 500 * time.Millisecond
	longCongestion  = 5 * time.Second
)

// congestion notes when calls have kept moving for a whole election timeout without
// coming to their end. A dead peer cannot cause that.
type congestion struct {
	mu          sync.Mutex
	first, last time.Time // of notes that were never more than longCongestion apart
}

func (c *congestion) note() {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.Sub(c.last) > longCongestion {
		c.first = now
	}
	c.last = now
}

func (c *congestion) recent() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.last) < min(briefCongestion+4*c.last.Sub(c.first), longCongestion)
}

// outgoing is a stream on which this member makes calls.
type outgoing struct {
	net.Conn
	streams *streams
}

// Write fails while the disk hangs. Heartbeats touch no disk, so they would keep a
// leader in place that can decide nothing.
func (o outgoing) Write(p []byte) (written int, err error) {
	if o.streams.Hung() {
		return 0, errHung
	}
	for first := true; ; first = false {
		_ = o.SetWriteDeadline(time.Now().Add(o.streams.Timeout / 2))
		n, err := o.Conn.Write(p[written:])
		if written += n; !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		} else if n > 0 && !first {
			o.streams.congestion.note()
		}
		if len(p) > largeAppend && o.streams.deposed() {
			return written, raft.ErrLeadershipLost // the rest would only hold the next leader up
		}
	}
}

// incoming is a stream on which another member makes calls.
type incoming struct {
	net.Conn
	streams *streams
	began   time.Time // when the call being read began to arrive; zero between calls
}

func (in *incoming) Read(p []byte) (int, error) {
	n, err := in.Conn.Read(p)
	if in.began.IsZero() {
		in.began = time.Now()
	} else if n > 0 && time.Since(in.began) > in.streams.Timeout {
		in.streams.congestion.note()
	}
	return n, err
}

func (in *incoming) Write(p []byte) (int, error) {
	in.began = time.Time{}
	return in.Conn.Write(p)
}
