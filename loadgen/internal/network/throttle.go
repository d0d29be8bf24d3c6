package network

import (
	"bytes"
	"net"
	"sync"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

// bottleneck is one direction of a process's link, which all its sockets share.
type bottleneck struct {
	mu   sync.Mutex
	free time.Duration // when the last queued packet will have passed
}

// admit returns the time until a packet has passed, or false if the queue is full.
func (b *bottleneck) admit(f *Filter, size int) (wait time.Duration, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := measure.Now()
	if wait = max(0, b.free-now); wait > f.Queue {
		return 0, false
	}
	wait += time.Duration(size) * 8 * time.Second / time.Duration(f.BitsPerSecond)
	b.free = now + wait
	return wait, true
}

type packet struct {
	data []byte
	from net.Addr
}

// holdBack gives a received packet to the reader after wait. The reader may be
// blocked in the kernel, so an empty packet to its own socket wakes it.
func (c *conn) holdBack(wait time.Duration, data []byte, from net.Addr) {
	p := packet{bytes.Clone(data), from}
	c.net.After(wait, func() {
		select {
		case c.passed <- p:
			_, _ = c.udp.WriteTo(nil, c.udp.LocalAddr()) // if it is lost, the reader is not blocked
		default: // as in a full receive buffer
		}
	})
}
