package raftnet

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// congestionLasts is well beyond the pauses of a transfer that is losing packets.
const congestionLasts = 5 * time.Second

// congestion notes when a call last kept moving for a whole election timeout without
// coming to its end. A dead peer cannot cause that.
type congestion struct{ at atomic.Pointer[time.Time] }

func (c *congestion) note() { c.at.Store(new(time.Now())) }

func (c *congestion) recent() bool {
	at := c.at.Load()
	return at != nil && time.Since(*at) < congestionLasts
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
