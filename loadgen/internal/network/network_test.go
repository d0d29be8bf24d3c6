package network

import (
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

// parties returns two members and a client, each with a network of its own.
func parties(t *testing.T, l Layout) (nets [3]*Network, conns [3]net.PacketConn) {
	var sockets [3]*net.UDPConn
	var err error
	for i := range sockets {
		if sockets[i], err = Listen(); err != nil {
			t.Fatal(err)
		}
	}
	l.MemberPorts = []int{Port(sockets[0].LocalAddr()), Port(sockets[1].LocalAddr())}
	for i, s := range sockets {
		if nets[i], err = New(l, new(measure.Meter)); err != nil {
			t.Fatal(err)
		}
		conns[i] = nets[i].Attach(s)
		_ = s.SetReadDeadline(time.Now().Add(time.Minute))
		t.Cleanup(func() { _ = s.Close(); nets[i].Close() })
	}
	return nets, conns
}

func send(t *testing.T, from, to net.PacketConn, text string) {
	t.Helper()
	if _, err := from.WriteTo([]byte(text), to.LocalAddr()); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, c net.PacketConn, want string) {
	t.Helper()
	buf := make([]byte, 64)
	if n, _, err := c.ReadFrom(buf); err != nil || string(buf[:n]) != want {
		t.Fatalf("got %q, %v; want %q", buf[:n], err, want)
	}
}

func TestPacketsAndCallsTakeAtLeastTheirDelay(t *testing.T) {
	const delay = 5 * time.Millisecond
	nets, c := parties(t, Layout{Delay: delay, ReplicaDelay: 8 * delay})
	start := time.Now()
	send(t, c[0], c[1], "far")
	send(t, c[0], c[2], "near")
	expect(t, c[2], "near")
	near := time.Since(start)
	expect(t, c[1], "far")
	far := time.Since(start)
	start = time.Now()
	err := nets[2].Call(t.Context(), func() error { return nil })
	if call := time.Since(start); err != nil || near < delay || far < 8*delay || call < 2*delay {
		t.Errorf("near %v, far %v, call %v, %v", near, far, call, err)
	}
}

func TestNoDelayMeansPlainSockets(t *testing.T) {
	_, conns := parties(t, Layout{})
	for _, c := range conns {
		if _, plain := c.(*net.UDPConn); !plain {
			t.Errorf("got a %T", c)
		}
	}
}

func TestFilterCutsOnlyWhatItNames(t *testing.T) {
	nets, c := parties(t, Layout{Filtered: true})
	nets[0].SetFilter(Filter{In: true, Out: true, MembersOnly: true, Loss: 1})
	send(t, c[1], c[0], "lost")
	send(t, c[2], c[0], "from the client")
	expect(t, c[0], "from the client")
	send(t, c[0], c[1], "lost")
	nets[0].SetFilter(Filter{In: true, Loss: 1})
	send(t, c[0], c[1], "one way")
	expect(t, c[1], "one way")
}

func TestThrottlePacesEitherDirection(t *testing.T) {
	const packets, each = 10, 8 * time.Millisecond // one byte at 1,000 bit/s
	for throttled, f := range []Filter{{Out: true}, {In: true}} {
		nets, c := parties(t, Layout{Filtered: true})
		f.BitsPerSecond, f.Queue = 1000, time.Minute
		nets[throttled].SetFilter(f)
		start := time.Now()
		for i := range packets {
			send(t, c[0], c[1], strconv.Itoa(i))
		}
		for i := range packets {
			expect(t, c[1], strconv.Itoa(i))
		}
		if took := time.Since(start); took < packets*each {
			t.Errorf("%+v passed %d packets in %v", f, packets, took)
		}
	}
}

func TestThrottleLosesWhatOverflowsItsQueue(t *testing.T) {
	var b bottleneck
	f := &Filter{BitsPerSecond: 8, Queue: 150 * time.Minute}
	for i, want := range []bool{true, true, true, false} {
		if wait, ok := b.admit(f, 3600); ok != want || ok && wait.Round(time.Hour) != time.Duration(i+1)*time.Hour {
			t.Errorf("packet %d, of an hour each: waits %v, admitted %v", i+1, wait, ok)
		}
	}
}
