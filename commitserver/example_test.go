package commitserver_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/participantlib"
)

// Three members, here in one process, go on committing when one of them stops.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "cluster"))
	defer os.RemoveAll(dir)
	authority := must(certs.NewAuthority())

	// With known addresses, set Config.Listen instead of opening the sockets.
	sockets, peers := map[string]net.PacketConn{}, map[string]string{}
	for _, name := range []string{"m1", "m2", "m3"} {
		sockets[name] = must(net.ListenPacket("udp", "127.0.0.1:0"))
		peers[name] = sockets[name].LocalAddr().String()
	}
	servers := map[string]*commitserver.Server{}
	for name, socket := range sockets {
		servers[name] = must(commitserver.Start(ctx, commitserver.Config{
			Name: name, Dir: filepath.Join(dir, name), PacketConn: socket, Peers: peers,
			Identity: must(authority.Issue(certs.RoleMember, time.Hour, name)),
		}))
		defer servers[name].Close()
	}
	for _, server := range servers {
		if err := server.Ready(ctx); err != nil {
			log.Fatal(err)
		}
	}
	if err := servers["m1"].Shutdown(ctx); err != nil {
		log.Fatal(err)
	}

	client := must(participantlib.Connect(ctx, participantlib.Config{
		Members: []string{
			peers["m1"], peers["m2"], peers["m3"],
		}, Identity: must(authority.Issue(certs.RoleParticipant, time.Hour)),
	}))
	defer client.Close()
	err := client.Run(ctx, func(context.Context, *participantlib.Tx) error { return nil })
	fmt.Println("committed:", err == nil)
	// Output: committed: true
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
