package admin_test

import (
	"crypto/rand"
	"crypto/tls"
	"net"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// handshake returns why m1 ends a connection that presents these certificates,
// or nil if it welcomes the caller. The caller does trust m1.
func (r *rig) handshake(presented []tls.Certificate) error {
	config := r.identity(certs.RoleAdmin, "caller").TLSConfig()
	config.NextProtos = []string{"optcommit"}
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return &append(presented, tls.Certificate{})[0], nil
	}
	socket := r.listen("caller")
	defer socket.Close()
	endpoint := &quic.Transport{Conn: socket}
	defer endpoint.Close()
	target, err := net.ResolveUDPAddr("udp", r.addrs["m1"])
	r.must(err)
	conn, err := endpoint.Dial(r.ctx, target, config, nil)
	if err != nil {
		return err
	}
	stream, err := conn.OpenStream()
	if err != nil {
		return err
	}
	_, _ = stream.Write(wire.AppendFrame(nil, &wire.Hello{
		Version: wire.Version, Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: make([]byte, wire.SenderKeySize),
	}))
	return wire.ReadFrame(stream, new(wire.Welcome), wire.MaxFrame)
}

func TestCallerNeedsACertificateFromTheAuthority(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1")
		r.must(r.handshake(r.identity(certs.RoleAdmin, "own").TLSConfig().Certificates))
		r.refused(r.handshake(nil), "certificate required")

		other, err := certs.NewAuthority()
		r.must(err)
		foreign, err := other.Issue(certs.RoleAdmin, time.Hour, "foreign")
		r.must(err)
		r.refused(r.handshake(foreign.TLSConfig().Certificates), "unknown certificate authority")
		c := r.client(r.listen("foreign"), foreign, r.addresses("m1"))
		r.refused(c.RemoveMember(r.ctx, "m1"), "certificate not accepted")
	})
}

// openAsParticipant starts a stream to m1 as participant a.
func (r *rig) openAsParticipant(hello *wire.Hello) (*transport.Stream, error) {
	endpoint := transport.NewEndpoint(r.listen("caller"), r.identity(certs.RoleParticipant, "a"), nil)
	r.Cleanup(endpoint.Close)
	conn, err := endpoint.Dial(r.ctx, r.addrs["m1"])
	r.must(err)
	stream, _, err := conn.Open(r.ctx, hello)
	return stream, err
}

// multicast returns nil once a command of participant a is def-delivered.
func (r *rig) multicast(c *txn.Command) error {
	key := make([]byte, wire.SenderKeySize)
	_, _ = rand.Read(key)
	stream, err := r.openAsParticipant(&wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: key})
	r.must(err)
	err = stream.WriteFrame(&wire.Up{Runs: []*wire.Run{{First: 1, Messages: [][]byte{c.Encode()}}}})
	for down := new(wire.Down); err == nil && down.Delivered == 0; {
		err = stream.ReadFrame(down)
	}
	return err
}

func TestParticipantKeepsToItsRole(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1")
		own := r.servers["m1"].Status()
		for _, purpose := range []wire.Purpose{
			wire.Purpose_PURPOSE_RAFT, wire.Purpose_PURPOSE_PEER, wire.Purpose_PURPOSE_PROBE,
		} {
			_, err := r.openAsParticipant(&wire.Hello{Purpose: purpose, Group: own.Group, From: "a/1"})
			r.refused(err, "only members speak Raft")
		}

		vote := func(participant string) *txn.Command {
			return &txn.Command{
				Op: txn.OpVote, Txn: txn.NewID(own.Group, time.Minute),
				Branches: []txn.Branch{{Participant: participant, Nonce: 1}}, Nonce: 1, Store: 1,
			}
		}
		ours, theirs := vote("a"), vote("b")
		r.must(r.multicast(ours))
		r.refused(r.multicast(theirs), `may not act as participant "b"`)
		for c, want := range map[*txn.Command]admin.State{ours: admin.Committed, theirs: admin.Unseen} {
			if x, err := r.admin.Txn(r.ctx, c.Txn.String()); err != nil || x.State != want {
				r.Errorf("the transaction is %+v, %v; want %s", x, err, want)
			}
		}

		for _, c := range []*txn.Command{
			{Op: txn.OpRetire, Participant: "a"}, {Op: txn.OpSettle, Txn: ours.Txn},
			{Op: txn.OpSettings, Retention: 1, MaxRetained: 1},
		} {
			r.refused(r.multicast(c), "role admin")
		}
		for role, name := range map[certs.Role]string{certs.RoleParticipant: "a", certs.RoleMember: "m2"} {
			c := r.client(r.listen(name), r.identity(role, name), r.addresses("m1"))
			_, err := c.Status(r.ctx)
			r.refused(err, "role admin")
			r.refused(c.RemoveMember(r.ctx, "m1"), "role admin")
		}
	})
}
