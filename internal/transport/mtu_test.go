package transport

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/wire"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func socket(t *testing.T) net.PacketConn {
	conn := must(new(net.ListenConfig).ListenPacket(t.Context(), "udp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// QUIC looks for a larger packet size only on real sockets, so this test has those. It
// would then stall on a path whose MTU falls, as when a route moves into a tunnel.
func TestPacketsNeverOutgrowTheSmallestPath(t *testing.T) {
	authority := must(certs.NewAuthority())
	identity := must(authority.Issue(certs.RoleMember, time.Hour, "m1"))
	near, far, relay := socket(t), socket(t), socket(t)
	var running sync.WaitGroup
	defer running.Wait()
	defer relay.Close()
	var largest atomic.Int64
	running.Go(func() {
		for packet := make([]byte, 2000); ; {
			n, from, err := relay.ReadFrom(packet)
			if err != nil {
				return
			}
			largest.Store(max(largest.Load(), int64(n)))
			to := far.LocalAddr()
			if from.String() == to.String() {
				to = near.LocalAddr()
			}
			_, _ = relay.WriteTo(packet[:n], to)
		}
	})
	client, server := NewEndpoint(near, identity, nil), NewEndpoint(far, identity, nil)
	defer client.Close()
	defer server.Close()
	if err := server.Listen(); err != nil {
		t.Fatal(err)
	}
	running.Go(func() {
		stream := must(must(server.Accept(t.Context())).Accept(t.Context()))
		must(stream.Greet(func(*wire.Hello) (*wire.Welcome, error) { return new(wire.Welcome), nil }))
		for stream.ReadFrame(new(wire.Up)) == nil && stream.WriteFrame(&wire.Down{Delivered: 1}) == nil {
		}
	})
	stream, _, err := must(client.Dial(t.Context(), relay.LocalAddr().String())).Open(t.Context(), new(wire.Hello))
	for i := 0; err == nil && i < 500; i++ { // many round trips, since each probe follows five
		if err = stream.WriteFrame(&wire.Up{Ping: make([]byte, 4000)}); err == nil {
			err = stream.ReadFrame(new(wire.Down))
		}
	}
	if err != nil || largest.Load() > 1200 {
		t.Errorf("the largest packet had %d bytes: %v", largest.Load(), err)
	}
}
