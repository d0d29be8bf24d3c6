package commitserver_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// A client in another language has only the code to go by.
func TestRefusalsCarryTheCodeThatFits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()})
		id := txn.NewID(cluster.Servers[0].Status().Group, time.Minute)
		unknownField := []byte{0xf8, 0x07, 1} // number 127
		branch := &wire.Branch{Participant: "a", Nonce: 1}
		branch.ProtoReflect().SetUnknown(unknownField)
		multicast := func(c *wire.Command, more ...byte) *wire.Up {
			return &wire.Up{Runs: []*wire.Run{{First: 1, Messages: [][]byte{append(wire.Append(nil, c), more...)}}}}
		}
		query := func(q *wire.Query) *wire.Up { return &wire.Up{Direct: [][]byte{wire.Append(nil, q)}} }
		for name, c := range map[string]struct {
			up   *wire.Up
			want wire.Code
		}{
			"unknown command": {multicast(&wire.Command{Op: 99}), wire.Code_CODE_VERSION},
			"unknown field":   {multicast(&wire.Command{Op: txn.OpCommit, Txn: id[:]}, unknownField...), wire.Code_CODE_VERSION},
			"unknown field of a branch": {
				multicast(&wire.Command{Op: txn.OpCommit, Txn: id[:], Branches: []*wire.Branch{branch}}), wire.Code_CODE_VERSION,
			},
			"short ID":            {multicast(&wire.Command{Op: txn.OpCommit, Txn: id[1:]}), wire.Code_CODE_MALFORMED},
			"operator's command":  {multicast(&wire.Command{Op: txn.OpSettle, Txn: id[:]}), wire.Code_CODE_FORBIDDEN},
			"short ID in a query": {query(&wire.Query{Txns: [][]byte{id[1:]}}), wire.Code_CODE_MALFORMED},
			"long query":          {query(&wire.Query{Txns: make([][]byte, txn.MaxRefs+1)}), wire.Code_CODE_LIMIT},
		} {
			config := cluster.ClientConfig()
			e := transport.NewEndpoint(config.PacketConn, config.Identity, nil)
			defer e.Close()
			stream, _, err := must(e.Dial(t.Context(), config.Members[0])).Open(t.Context(),
				&wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: make([]byte, wire.SenderKeySize)})
			if err == nil {
				err = errors.Join(stream.WriteFrame(c.up), stream.ReadFrame(new(wire.Down)))
			}
			if refusal, ok := errors.AsType[*transport.Refusal](err); !ok || refusal.Code != c.want {
				t.Errorf("%s: got %#v, want %v", name, refusal, c.want)
			}
		}
	})
}
