package admin_test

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
	"github.com/optcommit/optcommit/commitserver/admin"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// A program embeds two members, and adds the second to the cluster of the first.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	dir := must(os.MkdirTemp("", "admin"))
	defer os.RemoveAll(dir)
	authority := must(certs.NewAuthority())
	start := func(name string, join bool) (server *commitserver.Server, addr string) {
		conn := must(net.ListenPacket("udp", "127.0.0.1:0"))
		return must(commitserver.Start(ctx, commitserver.Config{
			Name: name, Dir: filepath.Join(dir, name), PacketConn: conn, Join: join,
			Identity: must(authority.Issue(certs.RoleMember, time.Hour, name)),
		})), conn.LocalAddr().String()
	}
	m1, addr1 := start("m1", false)
	defer m1.Close()
	m2, addr2 := start("m2", true)
	defer m2.Close()

	client := must(admin.NewClient(admin.Config{
		Members: []string{addr1}, Identity: must(authority.Issue(certs.RoleAdmin, time.Hour, "ops")),
	}))
	defer client.Close()
	if err := client.AddMember(ctx, "m2", addr2); err != nil {
		log.Fatal(err)
	}
	for _, m := range must(client.Status(ctx)).Members {
		fmt.Println(m.Name, "votes:", m.Role != admin.Learner)
	}
	fmt.Println("unfinished:", m1.Txns(admin.Filter{}).Total)
	// Output:
	// m1 votes: true
	// m2 votes: true
	// unfinished: 0
}
