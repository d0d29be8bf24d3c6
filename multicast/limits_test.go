package multicast_test

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/sender"
)

// bare opens a sender's stream to the leader, with none of a sender's own checks.
func (g *group) bare() *transport.Stream {
	return g.bareAs(binary.BigEndian.AppendUint64(make([]byte, wire.SenderKeySize-8), uint64(g.sockets)), g.leader())
}

func (g *group) bareAs(key []byte, member int) *transport.Stream {
	e := transport.NewEndpoint(g.socket(), g.identity(certs.RoleParticipant, "p"), nil)
	g.t.Cleanup(e.Close)
	conn, err := e.Dial(g.ctx(), g.addrs[member])
	must(g.t, err)
	stream, _, err := conn.Open(g.ctx(), &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: key})
	must(g.t, err)
	return stream
}

func lastWord(s *transport.Stream) (err error) {
	for err == nil {
		err = s.ReadFrame(new(wire.Down))
	}
	return err
}

func TestMemberRefusesPastEachLimitByName(t *testing.T) {
	run := func(r *wire.Run) []byte { return wire.AppendFrame(nil, &wire.Up{Runs: []*wire.Run{r}}) }
	inGroup(t, 1, func(t *testing.T, g *group) {
		for want, frame := range map[string][]byte{
			"frame size limit is 1048576":     binary.BigEndian.AppendUint32(nil, wire.MaxFrame+1),
			"malformed frame":                 {0, 0, 0, 1, 0xff},
			"message size limit is 65536":     run(&wire.Run{First: 1, Messages: [][]byte{make([]byte, wire.MaxMessage+1)}}),
			"may have 32768 messages":         run(&wire.Run{First: 1, Messages: make([][]byte, wire.WindowMessages+1)}),
			"message 2 came before message 1": run(&wire.Run{First: 2, Messages: make([][]byte, 1)}),
		} {
			stream, began := g.bare(), time.Now()
			_, err := stream.Write(frame)
			must(t, err)
			wantText(t, lastWord(stream), want)
			if took := time.Since(began); took > transport.DeadAfter/4 {
				t.Errorf("%q came after %v", want, took)
			}
		}
		s, _ := g.dial()
		wantText(t, send(g.ctx(), s, strings.Repeat("x", wire.MaxMessage+1)), "message size limit is 65536")
		must(t, send(g.ctx(), s, strings.Repeat("x", wire.MaxMessage)))
		g.agreed(1)
	})
}

func TestSenderWaitsAtItsWindowAndLosesNothing(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		s, _ := g.dial()
		g.kill(0)
		payload := make([]byte, wire.MaxMessage)
		const n = wire.WindowBytes / wire.MaxMessage
		for range n {
			_, err := s.Send(t.Context(), payload)
			must(t, err)
		}
		_, err := s.Send(g.ctx(), payload)
		wantText(t, err, "limit of 32768 messages or 8388608 bytes")
		must(t, g.start(t.Context(), 0))
		must(t, s.Wait(g.ctx(), n))
		g.agreed(n)
	})
}

func TestStuckClientsDelayNobodyAndAreDropped(t *testing.T) {
	inGroup(t, 3, func(t *testing.T, g *group) {
		s, _ := g.dial()
		leader := g.journals[g.leader()].member
		deaf, halting := g.bare(), g.bare()
		must(t, halting.WriteFrame(&wire.Up{Ping: []byte{1}}))
		_, err := halting.Write([]byte{0, 0, 1, 0, 'h', 'a', 'l', 'f'})
		must(t, err)

		var refusal error
		for range 30 {
			if refusal == nil { // it asks for a MiB each time, and reads nothing
				refusal = deaf.WriteFrame(&wire.Up{Ping: []byte{1}, Direct: make([][]byte, 16)})
			}
			began := time.Now()
			must(t, send(g.ctx(), s, "m"))
			if took := time.Since(began); took != 4*delay {
				t.Errorf("a message took %v beside the stuck clients", took)
			}
			time.Sleep(transport.PingInterval)
		}
		wantText(t, refusal, "unread replies passed the limit")
		if n := leader.Status().Senders; n != 1 {
			t.Errorf("%d senders are still connected", n)
		}
	})
}

func TestNewerWireVersionIsRefusedByNameOnBothSides(t *testing.T) {
	inGroup(t, 1, func(t *testing.T, g *group) {
		config := g.identity(certs.RoleMember, "m1").TLSConfig()
		config.NextProtos = []string{"optcommit"}
		socket := g.socket()
		defer socket.Close()
		newer := &quic.Transport{Conn: socket}
		defer newer.Close()

		conn, err := newer.Dial(g.ctx(), net.UDPAddrFromAddrPort(netip.MustParseAddrPort(g.addrs[0])), config, nil)
		must(t, err)
		stream, err := conn.OpenStream()
		must(t, err)
		_, err = stream.Write(wire.AppendFrame(nil, &wire.Hello{Version: 2, Purpose: wire.Purpose_PURPOSE_SEND}))
		must(t, err)
		answer := new(wire.Welcome)
		must(t, wire.ReadFrame(stream, answer, wire.MaxFrame))
		if answer.Code != wire.Code_CODE_VERSION || answer.Version != 1 ||
			!strings.Contains(answer.Reason, "wire version 2") {
			t.Errorf("a newer sender was told: %v", answer)
		}

		listener, err := newer.Listen(config, nil)
		must(t, err)
		go func() {
			if conn, err := listener.Accept(t.Context()); err == nil {
				if stream, err := conn.AcceptStream(t.Context()); err == nil {
					_, _ = stream.Write(wire.AppendFrame(nil, &wire.Welcome{Version: 2, Group: 1}))
				}
			}
		}()
		_, err = sender.Connect(g.ctx(), sender.Config{
			Members: []string{
				socket.LocalAddr().String(),
			}, Identity: g.identity(certs.RoleParticipant, "p"), PacketConn: g.socket(),
		})
		wantText(t, err, "answers in wire version 2")
	})
}
