package commitserver_test

import (
	"crypto/rand"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// offerFrame returns nil if the first member takes a frame, and otherwise its refusal.
func offerFrame(t *testing.T, cluster *testcluster.Cluster, from *certs.Identity, up *wire.Up) error {
	config := cluster.ClientConfig()
	e := transport.NewEndpoint(config.PacketConn, from, nil)
	defer e.Close()
	hello := &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: []byte(rand.Text()[:wire.SenderKeySize])}
	stream, _, err := must(e.Dial(t.Context(), config.Members[0])).Open(t.Context(), hello)
	if err != nil {
		return err
	}
	if err := stream.WriteFrame(&wire.Up{Runs: up.Runs, Direct: up.Direct, Ping: []byte{1}}); err != nil {
		return err
	}
	return stream.ReadFrame(new(wire.Down))
}

func TestEachMessageNeedsTheRightCertificateAndCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()})
		group := cluster.Servers[0].Status().Group
		id, foreign := txn.NewID(group, time.Minute), txn.NewID(group+1, time.Minute)
		callers := map[string]*certs.Identity{
			"owner":    cluster.Identity(certs.RoleParticipant, "a"),
			"stranger": cluster.Identity(certs.RoleParticipant, "b"),
			"member":   cluster.Identity(certs.RoleMember, "a"),
			"operator": cluster.Identity(certs.RoleAdmin, "a"),
		}
		const everybody, nobody = "owner stranger member operator", ""

		command := func(c txn.Command) *wire.Up {
			return &wire.Up{Runs: []*wire.Run{{First: 1, Messages: [][]byte{c.Encode()}}}}
		}
		store := func(op txn.Op, refs ...txn.Ref) *wire.Up {
			return command(txn.Command{Op: op, Participant: "a", Store: 1, Refs: refs})
		}
		vote := func(id txn.ID, lenders ...txn.Ref) *wire.Up {
			list := []txn.Branch{{Participant: "a", Nonce: 1}}
			return command(txn.Command{Op: txn.OpVote, Txn: id, Branches: list, Nonce: 1, Store: 1, Refs: lenders})
		}
		query := func(q *wire.Query) *wire.Up { return &wire.Up{Direct: [][]byte{wire.Append(nil, q)}} }
		request, _ := proto.Marshal(&wire.AdminRequest{Action: wire.Action_ACTION_LIST_TXNS})
		for name, c := range map[string]struct {
			up      *wire.Up
			allowed string
		}{
			"vote":               {vote(id), "owner"},
			"applied":            {store(txn.OpApplied, txn.Ref{Txn: id, Nonce: 1}), "owner"},
			"bind":               {store(txn.OpBind), "owner"},
			"doubt":              {store(txn.OpDoubt, txn.Ref{Txn: id, Nonce: 1}), "owner"},
			"standing":           {query(&wire.Query{Participant: "a", Store: 1}), "owner"},
			"commit":             {command(txn.Command{Op: txn.OpCommit, Txn: id}), everybody},
			"abort":              {command(txn.Command{Op: txn.OpAbort, Txn: id, Reason: txn.Requested}), everybody},
			"outcome":            {query(&wire.Query{Txns: [][]byte{id[:]}}), everybody},
			"retire":             {command(txn.Command{Op: txn.OpRetire, Participant: "c"}), "operator"},
			"settle":             {command(txn.Command{Op: txn.OpSettle, Txn: id}), "operator"},
			"settings":           {command(txn.Command{Op: txn.OpSettings, Retention: 1, MaxRetained: 1}), "operator"},
			"operator's request": {query(&wire.Query{Admin: request}), "operator"},
			"foreign vote":       {vote(foreign), nobody},
			"foreign commit":     {command(txn.Command{Op: txn.OpCommit, Txn: foreign}), nobody},
			"foreign lender":     {vote(id, txn.Ref{Txn: foreign, Nonce: 1}), nobody},
		} {
			for caller, identity := range callers {
				err := offerFrame(t, cluster, identity, c.up)
				if allowed := strings.Contains(c.allowed, caller); allowed && err != nil || !allowed && !transport.Lasting(err) {
					t.Errorf("%s from the %s: got %v, and it is for %q", name, caller, err, c.allowed)
				}
			}
		}
	})
}
